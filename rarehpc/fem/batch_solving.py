"""Solving a small symmetric DOLFINx problem for batches of its coefficient."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from rarehpc.arrays import Floats, Indices
from rarehpc.errors import InputError, ModelError
from rarehpc.fem.dolfinx_support import compiled, import_dolfinx
from rarehpc.fem.sparse_ldl import elimination_order, factor_pattern, solve_batch


class BatchSolver:
    """The problem: integral of c * dot(strain(u), strain(v)) = L(v), with u = 0 on the dofs `fixed`.

    `strain` is a UFL vector that is linear in a trial function, and the coefficient c > 0 is given at the
    quadrature `points`, which are exact to `degree`. DOLFINx discretises the problem once; after that a
    compiled kernel assembles and factorises. It is meant for thousands of unknowns, not millions.
    """

    def __init__(self, strain: Any, L: Any, fixed: ArrayLike, degree: int) -> None:
        fem = import_dolfinx().fem
        import basix
        import ufl

        space = L.arguments()[0].ufl_function_space()
        mesh, block = space.mesh, space.dofmap.bs
        nodes, weights = basix.make_quadrature(mesh.basix_cell(), degree)
        cells = np.arange(len(space.dofmap.list), dtype=np.int32)

        def at_points(value: Any) -> Floats:
            return compiled(fem.Expression, value, nodes).eval(mesh, cells)

        self.load: Floats = fem.assemble_vector(compiled(fem.form, L)).array.copy()
        geometry = at_points(ufl.as_vector([abs(ufl.JacobianDeterminant(mesh)), *ufl.SpatialCoordinate(mesh)]))
        self.points: Floats = geometry[..., 1:].reshape(-1, mesh.geometry.dim)
        self._weights = (geometry[..., 0] * weights).ravel()

        dofs = (block * space.dofmap.list[..., None] + np.arange(block)).reshape(len(cells), -1)
        dofs = np.repeat(dofs, len(nodes), axis=0)
        strains = at_points(strain).reshape(len(self.points), -1, dofs.shape[1])
        self._components = strains.shape[1]
        self._strain = _rows(strains.reshape(-1, dofs.shape[1]), np.repeat(dofs, self._components, 0), len(self.load))

        touched = _rows(np.ones(dofs.shape), dofs, len(self.load))
        connections = touched.T @ touched
        free = np.setdiff1d(np.arange(len(self.load)), np.asarray(fixed))
        self._unknowns = free[elimination_order(connections[free][:, free])]
        self._pattern = factor_pattern(connections[self._unknowns][:, self._unknowns])
        self._assembly = self._assembly_map(self._weights[:, None, None] * (strains.mT @ strains), dofs)

    def strain_at(self, point: int) -> Floats:
        """The matrix that maps a solution to its strain at `points[point]`. Its rows are adjoint loads."""
        return self._strain[self._components * point : self._components * (point + 1)].toarray()

    def solve(self, coefficients: ArrayLike, loads: ArrayLike) -> Floats:
        """Solutions of shape (samples, loads, dofs), for coefficients (samples, points) and loads (loads, dofs)."""
        c, f = (np.ascontiguousarray(np.atleast_2d(given), dtype=float) for given in (coefficients, loads))
        if c.shape[1:] != (len(self.points),) or f.shape[1:] != self.load.shape:
            raise InputError(
                f"coefficients and loads have shapes {c.shape} and {f.shape}. They need (samples, "
                f"{len(self.points)}) and (loads, {len(self.load)})."
            )
        if c.size and not 0 < c.min() <= c.max() < np.inf:
            raise InputError("coefficients must be positive and finite at every point.")
        solutions = np.zeros((len(c), *f.shape))
        solve_batch(self._pattern, self._assembly, c, f, self._unknowns, solutions)
        if not np.isfinite(solutions).all():
            raise ModelError("The linear solve failed. Check that the loads are finite and `fixed` fixes the solution.")
        return solutions

    def sensitivity(self, solutions: Floats, adjoints: Floats) -> Floats:
        """The derivative of (adjoint load) . solution by the coefficient at each point, one row per sample."""
        products = (self._strain @ solutions.T) * (self._strain @ adjoints.T)
        return -self._weights * products.reshape(len(self.points), self._components, -1).sum(axis=1).T

    def _assembly_map(self, stiffness: Floats, dofs: Indices) -> tuple[Indices, Indices, Floats]:
        """The CSR matrix from coefficients to the factor's entries, given each point's share of the stiffness."""
        count = len(self._unknowns)
        place = np.full(len(self.load), -1)
        place[self._unknowns] = np.arange(count)
        row, column = np.broadcast_arrays(place[dofs][:, :, None], place[dofs][:, None, :])
        kept = (row >= column) & (column >= 0)
        keys = np.repeat(np.arange(count), np.diff(self._pattern.starts)) * count + self._pattern.rows
        entries = np.searchsorted(keys, column[kept] * count + row[kept])
        matrix = sparse.csr_array((stiffness[kept], (entries, np.nonzero(kept)[0])), shape=(len(keys), len(dofs)))
        return matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data


def _rows(values: Floats, columns: Indices, width: int) -> Any:
    """The sparse matrix that has `values[i]` in `columns[i]` of row i."""
    starts = np.arange(0, values.size + 1, values.shape[1])
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(len(values), width))
