"""1D diffusion with a lognormal coefficient: the solution at the free end exceeds 0.535.

-(a v')' = 1 on (0, 1) with v(0) = 0 and v'(1) = 0, by P1 elements with h = 1/4 ... 1/512. Wagner, Latz,
Papaioannou and Ullmann, "Multilevel sequential importance sampling for rare event estimation", 5.1.
"""

from collections.abc import Callable
from functools import cache
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

import rarehpc as rh
from rarehpc import fem

LIMIT = 0.535
CORRELATION_LENGTH = 0.01
LOG_VARIANCE = np.log(1 + 0.1**2)  # a has mean 1 and standard deviation 0.1
DIMS = (10, 20, 40, 80, 150)

ArrayMap = Callable[[np.ndarray], np.ndarray]


def problem(
    backend: Literal["native", "dolfinx"] = "native",
    finest_level: Annotated[int, Field(ge=0, le=12)] = 7,
    fixed_dim: bool = False,
) -> rh.Problem:
    if backend == "dolfinx":
        fem.require_dolfinx()
    solver = dolfinx_solver if backend == "dolfinx" else native_solver
    dims = [DIMS[-1 if fixed_dim else min(k, len(DIMS) - 1)] for k in range(finest_level + 1)]
    levels = [level(4 * 2**k, dim, solver) for k, dim in enumerate(dims)]
    if finest_level != 7:
        return rh.Problem(levels=levels)
    return rh.Problem(levels=levels, reference=1.554e-4, reference_source="importance sampling, CoV 0.2 %")


def level(cells: int, dim: int, solver: Callable[[int], ArrayMap]) -> rh.Level:
    nodes, weights = np.polynomial.legendre.leggauss(3)

    @cache  # once per process, and only where this level is evaluated
    def set_up() -> tuple[ArrayMap, ArrayMap]:
        x = (np.arange(cells) + (nodes[:, None] + 1) / 2).ravel() / cells
        return rh.ExponentialField(CORRELATION_LENGTH, dim).on_line(x), solver(cells)

    @cache
    def scaled_modes() -> np.ndarray:
        return set_up()[0](np.sqrt(LOG_VARIANCE) * np.eye(dim))

    def g(u: np.ndarray) -> np.ndarray:
        field, end_value = set_up()
        values = []
        for batch in np.array_split(u, 1 + len(u) * cells // 2**15):  # small enough to stay in the cache
            a = np.exp(field(np.sqrt(LOG_VARIANCE) * batch) - LOG_VARIANCE / 2)
            values.append(LIMIT - end_value(weights / 2 @ a.reshape(len(batch), 3, cells)))
        return np.concatenate(values)

    def gradient(u: np.ndarray) -> np.ndarray:
        """The adjoint problem has a unit load at the free end, so its flux is 1 and it needs no solve."""
        modes, rows = scaled_modes(), []
        for batch in np.array_split(u, 1 + len(u) * cells // 2**15):
            shares = np.exp(batch @ modes - LOG_VARIANCE / 2).reshape(len(batch), 3, cells) * weights[:, None] / 2
            by_average = element_flux(cells) / shares.sum(axis=1, keepdims=True) ** 2 / cells
            rows.append((shares * by_average).reshape(len(batch), 3 * cells) @ modes.T)
        return np.concatenate(rows)

    return rh.Level(g, dim, cost=cells, gradient=gradient)


def element_flux(cells: int) -> np.ndarray:
    """The P1 flux a v' in an element is the load to the right of its midpoint."""
    return 1 - (np.arange(cells) + 0.5) / cells


def native_solver(cells: int) -> ArrayMap:
    flux = element_flux(cells)
    return lambda a: (flux / a).mean(axis=1)


def dolfinx_solver(cells: int) -> ArrayMap:
    dolfinx = fem.import_dolfinx()
    import ufl
    from mpi4py import MPI

    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, cells)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    a = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    v, w = ufl.TrialFunction(space), ufl.TestFunction(space)
    left = dolfinx.fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
    solver = fem.RepeatedSolver(a * v.dx(0) * w.dx(0) * ufl.dx, w * ufl.dx, [dolfinx.fem.dirichletbc(0.0, left, space)])
    element = (a.function_space.tabulate_dof_coordinates()[:, 0] * cells).astype(int)
    right = space.tabulate_dof_coordinates()[:, 0].argmax()

    def end_value(coefficient: np.ndarray) -> float:
        a.x.array[:] = coefficient[element]
        return solver.solve().x.array[right]

    return lambda coefficients: np.array([end_value(row) for row in coefficients])
