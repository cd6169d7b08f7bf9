"""2D Darcy flow through lognormal rock of short correlation: the outflow is below 0.63.

P1 elements with h = 1/4 ... 1/256. Ullmann and Papaioannou, "Multilevel estimation of rare events", 6.2.
The paper prints the event the other way round, but the outflow has mean 1 and standard deviation 0.1.
"""

from collections.abc import Callable
from functools import cache
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

import rarehpc as rh
from rarehpc import fem

LEAST_OUTFLOW = 0.63
CORRELATION_LENGTH = 0.05
DIMS = (4, 8, 16, 64, 256, 512, 1024)
# By finest level, with all 1024 modes. benchmarks/outflow_reference.py computes them.
REFERENCES = {
    4: (9.81e-7, "importance sampling at h = 1/64, CoV 1.7 %"),
    6: (1.49e-6, "importance sampling at h = 1/64, corrected by solves at h = 1/256, CoV 1.9 %"),
}

ArrayMap = Callable[[np.ndarray], np.ndarray]
# From permeabilities [sample, lower or upper triangle, y, x] to outflows and pressures [sample, y, x].
# The pressure rises from 0 on the left to 1 on the right; the other way round gives the same outflow.
Solver = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def problem(
    backend: Literal["native", "dolfinx"] = "native",
    finest_level: Annotated[int, Field(ge=0, le=8)] = 6,
    fixed_dim: bool = False,
) -> rh.Problem:
    if backend == "dolfinx":
        fem.require_dolfinx()
    dims = [DIMS[-1 if fixed_dim else min(k, len(DIMS) - 1)] for k in range(finest_level + 1)]
    levels = [level(4 * 2**k, dim, backend) for k, dim in enumerate(dims)]
    if finest_level not in REFERENCES or dims[-1] != DIMS[-1]:
        return rh.Problem(levels=levels)
    reference, source = REFERENCES[finest_level]
    return rh.Problem(levels=levels, reference=reference, reference_source=source)


def level(cells: int, dim: int, backend: str) -> rh.Level:
    field = cache(lambda: rh.ExponentialField(CORRELATION_LENGTH, dim))
    near, far = (np.arange(cells) + 1 / 3) / cells, (np.arange(cells) + 2 / 3) / cells
    centroids = [(far, near), (near, far)]  # x and y, of the lower and the upper triangles
    size = max(4, 2**15 // cells**2)  # of a batch whose fields stay in the cache

    @cache  # once per process, and only where this level is evaluated
    def set_up() -> tuple[list[ArrayMap], Solver]:
        solver = dolfinx_solver(cells) if backend == "dolfinx" else native_solver
        return [field().on_grid(x, y) for x, y in centroids], solver

    @cache
    def transposed_fields() -> list[ArrayMap]:
        return [transposed(field(), dim, x, y) for x, y in centroids]

    def permeability(u: np.ndarray) -> np.ndarray:
        a = np.empty((len(u), 2, cells, cells))
        for triangle, at_centroids in enumerate(set_up()[0]):
            np.exp(at_centroids(u), out=a[:, triangle])
        return a

    def g(u: np.ndarray) -> np.ndarray:
        return set_up()[1](permeability(u))[0] - LEAST_OUTFLOW

    def gradient(u: np.ndarray) -> np.ndarray:
        """The pressure minimises the energy, so it is its own adjoint: d outflow / d log a is a triangle's energy."""
        a = permeability(u)
        by_log_a = energies(a, set_up()[1](a)[1])
        lower, upper = transposed_fields()
        return lower(by_log_a[:, 0]) + upper(by_log_a[:, 1])

    def in_batches(function: ArrayMap) -> ArrayMap:
        return lambda u: np.concatenate([function(batch) for batch in np.split(u, range(size, len(u), size))])

    return rh.Level(in_batches(g), dim, cost=cells**2, gradient=in_batches(gradient))


def transposed(field: rh.ExponentialField, dim: int, x: np.ndarray, y: np.ndarray) -> ArrayMap:
    """The transpose of `field.on_grid(x, y)`. A mode is a product, so its values on the two axes determine it."""
    units, origin = np.array_split(np.eye(dim), 1 + dim // 32), np.zeros(1)
    along_x, along_y, corner = (
        np.concatenate([*map(field.on_grid(*axes), units)]).reshape(dim, -1).T
        for axes in [(x, origin), (origin, y), (origin, origin)]
    )
    return lambda values: np.einsum("syk,yk->sk", values @ along_x, along_y) / corner


def energies(a: np.ndarray, pressure: np.ndarray) -> np.ndarray:
    """The integral of a |grad p|^2 over each triangle. Their sum is the outflow."""
    across, up = np.diff(pressure, axis=2) ** 2, np.diff(pressure, axis=1) ** 2
    return a / 2 * np.stack([across[:, :-1] + up[:, :, 1:], across[:, 1:] + up[:, :, :-1]], axis=1)


def native_solver(a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """This is the system of the flow cell's stream function, with 1 / a for a and the axes swapped."""
    psi = fem.solve_darcy(np.divide(1, a[:, ::-1].mT, order="C"))
    outflow = 1 / psi[:, -1, 0]
    psi *= outflow[:, None, None]
    return outflow, psi.mT


def dolfinx_solver(cells: int) -> Solver:
    dolfinx = fem.import_dolfinx()
    import ufl
    from mpi4py import MPI

    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, cells, cells, diagonal=dolfinx.mesh.DiagonalType.right)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    a = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    p, w = ufl.TrialFunction(space), ufl.TestFunction(space)
    x, y = np.rint(space.tabulate_dof_coordinates()[:, :2].T * cells)
    nodes = np.lexsort([x, y]).reshape(cells + 1, cells + 1).astype(np.int32)
    sides = [dolfinx.fem.dirichletbc(value, np.sort(nodes[:, side]), space) for value, side in [(0.0, 0), (1.0, -1)]]
    no_source = dolfinx.fem.Constant(mesh, 0.0) * w * ufl.dx
    solver = fem.RepeatedSolver(a * ufl.dot(ufl.grad(p), ufl.grad(w)) * ufl.dx, no_source, sides)
    (column, row), (right, up) = np.divmod(a.function_space.tabulate_dof_coordinates()[:, :2].T * cells, 1)
    triangles = tuple(np.array([up > right, row, column], dtype=int))

    def solve(permeability: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pressure = solver.solve_batch({a: permeability[:, *triangles]})[:, nodes]
        return energies(permeability, pressure).sum(axis=(1, 2, 3)), pressure

    return solve
