"""A linear problem that is affine in its random coefficients: its solutions and adjoint gradients, without DOLFINx."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from rarehpc.arrays import Floats, Indices
from rarehpc.fem.batches.affinity import Unsuited, why_not_affine
from rarehpc.fem.batches.aggregation import interpolations
from rarehpc.fem.batches.direct import Direct
from rarehpc.fem.batches.entries import Entries
from rarehpc.fem.batches.iterative import Iterative
from rarehpc.fem.batches.probing import matrix_map, vector_map
from rarehpc.fem.batches.random import boundary_map
from rarehpc.fem.batches.symmetry import symmetric_entries
from rarehpc.fem.forms import Forms

_LEAST_PIVOT = 1e-10  # a matrix that is singular but for rounding has a smaller one
# The band of a matrix is about the unknowns on a cut through the mesh, and a factorisation's cost grows with it.
_WIDEST_BAND = 200
_MOST_FACTORISED = 200_000  # unknowns


class AffineSystem:
    """A row of coefficients has the values of each of `random`, and then a one."""

    def __init__(self, forms: Forms, random: Sequence[Any]) -> None:
        _check_forms(forms, random)
        self._forms, self._random = forms, random
        is_fixed, fields = forms.is_fixed(), forms.fields()
        self._entries = symmetric_entries(matrix_map(forms, random), fields)
        self._lifting = self._entries.where(~is_fixed[self._entries.rows] & is_fixed[self._entries.columns])
        self._solver, self.description = _solver_for(self._entries, np.flatnonzero(~is_fixed), fields, forms.spaces)
        self.map_loads()

    def map_loads(self) -> None:
        self._loads = vector_map(self._forms, self._random)
        self._boundary = boundary_map(self._forms, self._random)

    @property
    def numbers_per_sample(self) -> int:
        return sum(self._loads.shape)

    def solve(self, coefficients: Floats, *adjoint_loads: Floats) -> Floats:
        """The solutions, and then the adjoints, each with a row for each sample. One that fails has NaN."""
        count, size = len(coefficients), self._entries.size
        solutions = np.zeros((1 + len(adjoint_loads), count, size))
        loads = _times(self._loads, coefficients)
        if self._boundary.nnz:
            solutions[0] = _times(self._boundary, coefficients)
            loads = loads - self._couple(coefficients, solutions[0], self._lifting.columns, self._lifting.rows)
        self._solver.solve(coefficients, np.stack(np.broadcast_arrays(loads, *adjoint_loads)).copy(), solutions)
        return solutions

    def gradients(self, coefficients: Floats, functionals: Floats) -> Floats:
        """Of functional . solution: adjoint . d(load - matrix . solution), and what the fixed values add."""
        solutions, adjoints = self.solve(coefficients, functionals)
        entries = self._entries
        gradients = adjoints @ self._loads
        for gradient, solution, adjoint in zip(gradients, solutions, adjoints, strict=True):
            gradient -= (adjoint[entries.rows] * solution[entries.columns]) @ entries.shares
        if self._boundary.nnz:
            reactions = self._couple(coefficients, adjoints, self._lifting.rows, self._lifting.columns)
            gradients += (functionals - reactions) @ self._boundary
        gradients[~np.isfinite(solutions + adjoints).all(axis=1)] = np.nan
        return gradients

    def _couple(self, coefficients: Floats, x: Floats, sources: Indices, targets: Indices) -> Floats:
        """The block between the unknowns and the fixed values times x, in either direction."""
        adding = sparse.csr_array(
            (np.ones(len(targets)), (targets, np.arange(len(targets)))), (x.shape[1], len(targets))
        )
        return (adding @ ((self._lifting.shares @ coefficients.T) * x[:, sources].T)).T


def _times(linear_map: Any, coefficients: Floats) -> Floats:
    """A single row if it is the same for all samples."""
    is_constant = np.all(linear_map.indices == linear_map.shape[1] - 1)
    return (linear_map @ coefficients[: 1 if is_constant else None].T).T


def _check_forms(forms: Forms, random: Sequence[Any]) -> None:
    if forms.spaces[0].mesh.comm.size > 1:
        raise Unsuited("the mesh is split between MPI ranks")
    if forms.test_spaces != forms.spaces:
        raise Unsuited("the test and trial functions have different spaces")
    if not forms.matrix_forms:
        raise Unsuited("a is zero")
    for name, blocks in ("a", forms.matrix_forms), ("L", forms.load_forms):
        for form in blocks:
            if reason := why_not_affine(form, random):
                raise Unsuited(f"{name} {reason}. Compute that term in NumPy, and give it a Function of its own")


def _solver_for(
    entries: Entries, unknowns: Indices, fields: Indices, spaces: Sequence[Any]
) -> tuple[Direct | Iterative, str]:
    free = entries.among(unknowns)
    if not free.size or np.count_nonzero(free.rows == free.columns) < free.size:
        raise Unsuited(
            "the matrix of a has zeros on its diagonal, as that of a mixed method does, or no unknown is free"
        )
    order = reverse_cuthill_mckee(sparse.csr_matrix(free.connections), symmetric_mode=True)
    places = np.argsort(order)
    if np.abs(places[free.rows] - places[free.columns]).max() > _WIDEST_BAND or free.size > _MOST_FACTORISED:
        # With all coefficients one, and not a sample's, so that no solution depends on the samples before it.
        typical = entries.matrix(entries.shares.sum(axis=1))
        if np.all(typical.diagonal()[unknowns] > 0) and (found := interpolations(typical, unknowns, spaces)):
            how = f"conjugate gradients with {len(found) + 1} levels of algebraic multigrid"
            return Iterative(entries, unknowns, fields, found), how
    return Direct(entries, unknowns, _LEAST_PIVOT), "a sparse factorisation"
