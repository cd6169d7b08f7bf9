"""Solving a small symmetric DOLFINx problem for batches of its coefficient."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from rarehpc.arrays import Floats, Indices
from rarehpc.errors import InputError, ModelError
from rarehpc.fem.batches.direct import Direct
from rarehpc.fem.batches.entries import Entries
from rarehpc.fem.dolfinx_support import compile_form, compiled, import_dolfinx


class BatchSolver:
    """The problem: integral of c * dot(strain(u), strain(v)) = L(v), with u = 0 on the dofs `fixed`.

    `strain` is a UFL vector that is linear in a trial function, and the coefficient c > 0 is given at the
    quadrature `points`, which are exact to `degree`. DOLFINx discretises the problem once; after that a
    compiled kernel assembles and factorises. It is meant for thousands of unknowns, not millions.
    `entity_maps` are for the Functions of L that live on a submesh.
    """

    def __init__(
        self, strain: Any, L: Any, fixed: ArrayLike, degree: int, *, entity_maps: Sequence[Any] | None = None
    ) -> None:
        fem = import_dolfinx().fem
        import basix
        import ufl
        from ufl.algorithms import extract_arguments

        trials = extract_arguments(strain) if isinstance(strain, ufl.core.expr.Expr) else []
        spaces = [argument.ufl_function_space() for argument in L.arguments()] if hasattr(L, "arguments") else []
        if len(trials) != 1 or spaces != [trials[0].ufl_function_space()]:
            raise InputError(
                "strain must be linear in one trial function, and L in the test function of the same space. Without a "
                "load, give ufl.ZeroBaseForm((v,)). For blocks, use RepeatedSolver."
            )
        space = spaces[0]
        mesh, block = space.mesh, space.dofmap.bs
        nodes, weights = basix.make_quadrature(mesh.basix_cell(), degree)
        cells = np.arange(len(space.dofmap.list), dtype=np.int32)

        def at_points(value: Any) -> Floats:
            return compiled(fem.Expression, value, nodes).eval(mesh, cells)

        self.load: Floats = fem.assemble_vector(compile_form(L, entity_maps=entity_maps)).array.copy()
        geometry = at_points(ufl.as_vector([abs(ufl.JacobianDeterminant(mesh)), *ufl.SpatialCoordinate(mesh)]))
        self.points: Floats = geometry[..., 1:].reshape(-1, mesh.geometry.dim)
        self._weights = (geometry[..., 0] * weights).ravel()

        dofs = (block * space.dofmap.list[..., None] + np.arange(block)).reshape(len(cells), -1)
        dofs = np.repeat(dofs, len(nodes), axis=0)
        strains = at_points(strain).reshape(len(self.points), -1, dofs.shape[1])
        self._components = strains.shape[1]
        self._strain = _rows(strains.reshape(-1, dofs.shape[1]), np.repeat(dofs, self._components, 0), len(self.load))

        stiffness = self._weights[:, None, None] * (strains.mT @ strains)
        terms = np.broadcast_arrays(dofs[:, :, None], dofs[:, None], np.arange(len(dofs))[:, None, None], stiffness)
        rows, columns, points, shares = map(np.ravel, terms)
        entries = Entries.summed(len(self.load), rows, columns, points, shares, len(dofs))
        self._direct = Direct(entries, np.setdiff1d(np.arange(len(self.load)), np.asarray(fixed)))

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
        solutions = np.zeros((len(f), len(c), len(self.load)))
        self._direct.solve(c, f[:, None].copy(), solutions)
        if not np.isfinite(solutions).all():
            raise ModelError("The linear solve failed. Check that the loads are finite and `fixed` fixes the solution.")
        return np.ascontiguousarray(solutions.swapaxes(0, 1))

    def sensitivity(self, solutions: Floats, adjoints: Floats) -> Floats:
        """The derivative of (adjoint load) . solution by the coefficient at each point, one row per sample."""
        products = (self._strain @ solutions.T) * (self._strain @ adjoints.T)
        return -self._weights * products.reshape(len(self.points), self._components, -1).sum(axis=1).T


def _rows(values: Floats, columns: Indices, width: int) -> Any:
    """The sparse matrix that has `values[i]` in `columns[i]` of row i."""
    starts = np.arange(0, values.size + 1, values.shape[1])
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(len(values), width))
