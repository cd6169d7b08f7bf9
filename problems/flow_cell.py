"""2D Darcy flow through lognormal rock: a particle crosses the cell in less than 0.03.

RT0/DG0 elements with h = 1/4 ... 1/128. Wagner, Latz, Papaioannou and Ullmann, "Multilevel sequential
importance sampling for rare event estimation", 5.2.
"""

from collections.abc import Callable
from functools import cache
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

import rarehpc as rh
from rarehpc import fem

SHORTEST_TIME = 0.03
CORRELATION_LENGTH = 0.5
DIMS = (10, 20, 40, 80, 150)

ArrayMap = Callable[[np.ndarray], np.ndarray]
Tracking = Literal["euler", "exact"]


def problem(
    backend: Literal["native", "dolfinx"] = "native",
    tracking: Tracking = "euler",
    finest_level: Annotated[int, Field(ge=0, le=8)] = 5,
    fixed_dim: bool = False,
) -> rh.Problem:
    if backend == "dolfinx":
        fem.require_dolfinx()
    dims = [DIMS[-1 if fixed_dim else min(k, len(DIMS) - 1)] for k in range(finest_level + 1)]
    levels = [level(4 * 2**k, dim, backend, tracking) for k, dim in enumerate(dims)]
    if (finest_level, tracking) != (5, "euler"):
        return rh.Problem(levels=levels)
    return rh.Problem(levels=levels, reference=4.82e-7, reference_source="importance sampling, CoV 0.5 %")


def level(cells: int, dim: int, backend: str, tracking: Tracking) -> rh.Level:
    size = max(1 if backend == "native" else 4, 2**15 // cells**2)  # of a batch whose fields stay in the cache

    @cache  # once per process, and only where this level is evaluated
    def set_up() -> tuple[list[ArrayMap], Callable[..., np.ndarray]]:
        field = rh.ExponentialField(CORRELATION_LENGTH, dim)
        near, far = (np.arange(cells) + 1 / 3) / cells, (np.arange(cells) + 2 / 3) / cells
        at_centroids = [field.on_grid(x=far, y=near), field.on_grid(x=near, y=far)]  # lower, upper triangles
        return at_centroids, fem.MixedDarcy(cells) if backend == "dolfinx" else fem.solve_darcy

    def g(u: np.ndarray) -> np.ndarray:
        at_centroids, solve = set_up()
        times = []
        for batch in np.split(u, range(size, len(u), size)):
            log_permeability = np.stack([field(batch) for field in at_centroids], axis=1)
            times.append(fem.travel_time(solve(log_permeability, is_logarithm=True), tracking))
        return np.concatenate(times) - SHORTEST_TIME

    return rh.Level(g, dim, cost=cells**2)
