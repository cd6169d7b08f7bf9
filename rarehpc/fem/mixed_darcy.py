"""The flow of `solve_darcy`, from DOLFINx's Raviart-Thomas elements."""

from typing import Any

import numpy as np
from scipy import sparse

from rarehpc.arrays import Floats
from rarehpc.errors import InputError, ModelError
from rarehpc.fem.batches.direct import Direct
from rarehpc.fem.batches.entries import Entries
from rarehpc.fem.darcy import checked_fields
from rarehpc.fem.dolfinx_support import compile_form, import_dolfinx


class MixedDarcy:
    """RT0/DG0 on `cells` x `cells` squares. A call takes and returns the arrays of `solve_darcy`.

    The method is hybridised (Arnold and Brezzi, "Mixed and nonconforming finite element methods"): each triangle has
    fluxes of its own, and a pressure on each edge makes them continuous. Given those pressures, a triangle's fluxes are
    its permeability times a fixed map. That leaves a positive definite system for the edges, with the same solution.
    """

    def __init__(self, cells: int) -> None:
        dolfinx = import_dolfinx()
        import ufl
        from basix.ufl import element
        from mpi4py import MPI

        fem = dolfinx.fem
        mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, cells, cells, diagonal=dolfinx.mesh.DiagonalType.right)
        fluxes = fem.functionspace(mesh, element("RT", "triangle", 1, discontinuous=True))
        pressures, edges = fem.functionspace(mesh, ("DG", 0)), fem.functionspace(mesh, ("CR", 1))
        q, v = ufl.TrialFunction(fluxes), ufl.TestFunction(fluxes)
        w, on_edges = ufl.TestFunction(pressures), ufl.TestFunction(edges)

        def blocks(integrand: Any, tests: Any) -> Floats:
            """Of each triangle, with a column for each of its fluxes."""
            matrix = fem.assemble_matrix(compile_form(integrand * ufl.dx)).to_scipy()
            rows, columns = np.broadcast_arrays(tests.dofmap.list[:, :, None], fluxes.dofmap.list[:, None])
            return sparse.csr_array(matrix)[rows.ravel(), columns.ravel()].reshape(rows.shape)

        mass, divergence = blocks(ufl.dot(q, v), fluxes), blocks(ufl.div(q) * w, pressures)
        outflow = blocks(ufl.div(on_edges * q), edges)  # through each edge, by Gauss's theorem
        saddle = np.block([[mass, divergence.mT], [divergence, np.zeros((len(mass), 1, 1))]])
        # From the pressures on a triangle's edges to what flows in through each, at a permeability of one.
        stiffness = outflow @ np.linalg.inv(saddle)[:, :3, :3] @ outflow.mT

        order = np.argsort(_triangle_numbers(pressures.tabulate_dof_coordinates()[pressures.dofmap.list[:, 0]], cells))
        stiffness, dofs, x = stiffness[order], edges.dofmap.list[order], edges.tabulate_dof_coordinates()[:, 0]
        terms = np.broadcast_arrays(dofs[:, :, None], dofs[:, None], np.arange(len(dofs))[:, None, None], stiffness)
        rows, columns, triangles, shares = (
            term[np.abs(stiffness) > 1e-9] for term in terms
        )  # or zero, at right angles
        entries = Entries.summed(len(x), rows, columns, triangles, shares, len(dofs))
        self._cells, self._given = cells, np.isclose(x, 0).astype(float)
        self._direct = Direct(entries, np.flatnonzero(~np.isclose(x * (1 - x), 0)))
        self._load = sparse.csr_array((-shares * self._given[columns], (rows, triangles)), (len(x), len(dofs)))
        self._load.eliminate_zeros()

        # A lower triangle's vertical edge is on its right, and an upper one's on its left.
        is_lower = np.arange(len(dofs)) < cells**2
        vertical = np.where(is_lower, x[dofs].argmax(axis=1), x[dofs].argmin(axis=1))
        self._edges = dofs
        self._to_flow = np.where(is_lower, -1, 1)[:, None] * stiffness[np.arange(len(dofs)), vertical]

    def __call__(self, permeability: Floats, *, is_logarithm: bool = False) -> Floats:
        n, a = self._cells, checked_fields(permeability, is_logarithm)
        if a.shape[2] != n:
            raise InputError(f"permeability has shape {a.shape}. This solver needs (samples, 2, {n}, {n}).")
        a = (np.exp(a) if is_logarithm else a).reshape(len(a), 2 * n * n)
        pressures = np.tile(self._given, (1, len(a), 1))
        self._direct.solve(a, np.ascontiguousarray((self._load @ a.T).T[None]), pressures)
        if not np.isfinite(pressures).all():
            raise ModelError("The linear solve failed. Reduce the contrast of the permeability.")
        psi = np.zeros((len(a), n + 1, n + 1))
        for sample, pressure, stream in zip(a, pressures[0], psi, strict=True):
            lower, upper = (sample * np.einsum("te,te->t", self._to_flow, pressure[self._edges])).reshape(2, n, n)
            # The stream function sums the flow through the vertical edges, from the bottom up.
            stream[1:] = np.cumsum(np.column_stack([upper, lower[:, -1]]), axis=0)
        return psi


def _triangle_numbers(centroids: Floats, cells: int) -> np.ndarray:
    """The position of each of DOLFINx's cells in a flattened array of shape (2, cells, cells)."""
    (column, row), (x, y) = np.divmod(centroids[:, :2].T * cells, 1)
    return np.ravel_multi_index(((y > x).astype(int), row.astype(int), column.astype(int)), (2, cells, cells))
