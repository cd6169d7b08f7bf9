"""A beam fails if it sags by more than the limit. Each worker runs this file for itself."""

from functools import cache

import numpy as np
from beam import Beam  # a module beside this file

import rarehpc as rh


def problem(limit: float = 0.024, span: float = 6.0) -> rh.Problem:
    """The parameters are options that a job can set and sweep."""

    @cache  # built on first use, once in each worker
    def beam() -> Beam:
        return Beam(span)

    def g(x: np.ndarray) -> float:
        load, modulus, inertia = x
        return limit - beam().sag(load, modulus * inertia)  # failure is g <= 0

    inputs = {
        "load": rh.distribution("gumbel", mean=10e3, cov=0.2),  # N/m
        "modulus": rh.distribution("lognormal", mean=210e9, cov=0.05),  # Pa
        "inertia": 8e-5,  # m^4
    }
    # Leave out vectorized=False if g takes an array with a row for each point, which is faster.
    return rh.Problem(g, inputs=inputs, vectorized=False)
