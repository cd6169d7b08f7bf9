"""A beam fails if it yields, or sags by more than the limit. Each worker runs this file for itself."""

from functools import cache

from beam import Beam  # a module beside this file

import rarehpc as rh


def problem(limit: float = 0.024, span: float = 6.0) -> rh.Problem:
    """The parameters are options that a job can set and sweep."""

    @cache  # built on first use, once in each worker
    def beam() -> Beam:
        return Beam(span)

    def solve(load: float, modulus: float, inertia: float, depth: float) -> dict[str, float]:  # inputs, by name
        moments, sags = beam().bend(load, modulus * inertia)
        return {"stress": moments.max() * depth / 2 / inertia, "sag": sags.max()}

    inputs = {
        "load": rh.distribution("gumbel", mean=10e3, cov=0.2),  # N/m
        "modulus": rh.distribution("lognormal", mean=210e9, cov=0.05),  # Pa
        "inertia": 8e-5,  # m^4
        "depth": 0.3,  # m
    }
    limits = {"strength": "235e6 - stress", "stiffness": f"{limit} - sag"}  # each fails where it is <= 0
    # Give Solver vectorized=True if your function takes arrays of points, which is faster.
    return rh.Problem(rh.Solver(solve), inputs=inputs, limits=limits)
