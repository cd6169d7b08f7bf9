"""A beam whose stiffness varies along its span, on meshes from coarse to fine."""

import numpy as np

import rarehpc as rh

SPAN = 6.0  # m
MESHES = (16, 64, 256)  # cells


def midpoints(cells: int) -> np.ndarray:
    return (np.arange(cells) + 0.5) * SPAN / cells


def problem(limit: float = 0.024) -> rh.Problem:
    stiffness = rh.RandomField(
        midpoints(MESHES[-1]), "matern", length=0.3, marginal=rh.distribution("lognormal", mean=16.8e6, cov=0.15)
    )

    def level(cells: int) -> rh.Level:
        s = midpoints(cells)
        influence = s * (SPAN - s) / 2 * np.minimum(s, SPAN - s) / 2 * SPAN / cells  # by virtual work

        def solve(load: np.ndarray, stiffness: np.ndarray) -> dict[str, np.ndarray]:
            return {"sag": load * (influence / stiffness).sum(axis=1)}  # a field has a column for each of its points

        # Every level sees the same field, at its own points.
        return rh.Level(rh.Solver(solve, vectorized=True), cost=cells, inputs={"stiffness": stiffness.at(s)})

    inputs = {"load": rh.distribution("gumbel", mean=10e3, cov=0.2), "stiffness": stiffness}
    return rh.Problem(levels=[level(cells) for cells in MESHES], inputs=inputs, limits={"deflection": f"{limit} - sag"})
