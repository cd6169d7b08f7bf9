"""1D flow through a lognormal medium: the flow rate at the outlet exceeds a limit.

-(a v')' = 0 on (0, 1) with v(0) = 1 and v(1) = 0, by P1 elements with h = 1/4 ... 1/64. Althaus, Papaioannou
and Ullmann, "Consensus-based rare event estimation", equation (6.4). Wagner, "On efficient methods and error
bounds for rare event estimation", equation (3.13), has h = 1/4096, which is finest_level = 10.
"""

from collections.abc import Callable
from functools import cache
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

import rarehpc as rh
from rarehpc import fem

LOG_MEAN, LOG_DEVIATION = 0.1, 0.2
REFERENCES = {  # by finest_level, dim, length and limit
    (4, 10, 0.3, 1.7): (2.885e-4, "importance sampling, CoV 0.15 %"),
    (10, 10, 0.3, 1.7): (3.58e-4, "importance sampling, CoV 0.5 %"),
    (10, 50, 0.1, 1.5): (7.72e-5, "importance sampling, CoV 0.5 %"),
}

ArrayMap = Callable[[np.ndarray], np.ndarray]


def problem(
    backend: Literal["native", "dolfinx"] = "native",
    finest_level: Annotated[int, Field(ge=0, le=12)] = 4,
    dim: Annotated[int, Field(ge=1)] = 10,
    length: Annotated[float, Field(gt=0)] = 0.3,
    limit: Annotated[float, Field(gt=0)] = 1.7,
) -> rh.Problem:
    if backend == "dolfinx":
        fem.require_dolfinx()
    solver = dolfinx_solver if backend == "dolfinx" else native_solver
    levels = [level(4 * 2**k, dim, length, limit, solver) for k in range(finest_level + 1)]
    reference, source = REFERENCES.get((finest_level, dim, length, limit), (None, ""))
    return rh.Problem(levels=levels, reference=reference, reference_source=source)


def level(cells: int, dim: int, length: float, limit: float, solver: Callable[[int], ArrayMap]) -> rh.Level:
    nodes, weights = np.polynomial.legendre.leggauss(3)

    @cache  # once per process, and only where this level is evaluated
    def set_up() -> tuple[np.ndarray, np.ndarray, ArrayMap]:
        x = (np.arange(cells) + (nodes[:, None] + 1) / 2).ravel() / cells
        field, scaled = rh.ExponentialField(length, dim), LOG_DEVIATION * np.eye(dim)
        return field.on_line(x)(scaled), field.on_line(np.ones(1))(scaled)[:, 0], solver(cells)

    def solve(u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The flow rate, and the coefficient at the Gauss points and averaged over the elements."""
        modes, at_outlet, last_slope = set_up()
        a = np.exp(LOG_MEAN + u @ modes).reshape(len(u), 3, cells)
        averages = weights / 2 @ a
        return -np.exp(LOG_MEAN + u @ at_outlet) * last_slope(averages), a, averages

    def gradient(u: np.ndarray) -> np.ndarray:
        """The adjoint solution is v plus a multiple of the last hat function, so it needs no second solve."""
        modes, at_outlet, _ = set_up()
        rate, a, averages = solve(u)
        by_average = averages**-2 / (1 / averages).sum(axis=1, keepdims=True)  # derivatives of log(rate)
        by_average[:, -1] -= 1 / averages[:, -1]
        by_log_a = a * by_average[:, None] * weights[:, None] / 2
        return -rate[:, None] * (at_outlet + by_log_a.reshape(len(u), -1) @ modes.T)

    def in_batches(function: ArrayMap) -> ArrayMap:
        size = max(4, 2**15 // cells)  # small enough to stay in the cache
        return lambda u: np.concatenate([function(batch) for batch in np.split(u, range(size, len(u), size))])

    return rh.Level(in_batches(lambda u: limit - solve(u)[0]), dim, cost=cells, gradient=in_batches(gradient))


def native_solver(cells: int) -> ArrayMap:
    """The P1 flux a v' is the same in all elements: minus the harmonic mean of a."""
    return lambda a: -1 / ((1 / a).mean(axis=1) * a[:, -1])


def dolfinx_solver(cells: int) -> ArrayMap:
    dolfinx = fem.import_dolfinx()
    import ufl
    from mpi4py import MPI

    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, cells)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    a = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    v, w = ufl.TrialFunction(space), ufl.TestFunction(space)
    nodes = np.argsort(space.tabulate_dof_coordinates()[:, 0]).astype(np.int32)
    ends = [dolfinx.fem.dirichletbc(1.0, nodes[:1], space), dolfinx.fem.dirichletbc(0.0, nodes[-1:], space)]
    solver = fem.RepeatedSolver(a * v.dx(0) * w.dx(0) * ufl.dx, dolfinx.fem.Constant(mesh, 0.0) * w * ufl.dx, ends)
    element = (a.function_space.tabulate_dof_coordinates()[:, 0] * cells).astype(int)
    return lambda coefficients: -cells * solver.solve_batch({a: coefficients[:, element]})[:, nodes[-2]]
