"""A linear problem that is affine in its random coefficients: its solutions and adjoint gradients, without DOLFINx."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from rarehpc.arrays import Floats, Indices
from rarehpc.fem.batches.affinity import name_of, why_not_affine
from rarehpc.fem.batches.aggregation import interpolations
from rarehpc.fem.batches.direct import Direct
from rarehpc.fem.batches.entries import Entries
from rarehpc.fem.batches.iterative import Iterative
from rarehpc.fem.batches.probing import ROUNDING, boundary_map, matrix_map, vector_map
from rarehpc.fem.batches.random import coefficients_in, is_among, is_function, is_value_of, values_of
from rarehpc.fem.dolfinx_solving import SingleSolver

_LEAST_PIVOT = 1e-10  # a matrix that is singular but for rounding has a smaller one
# The band of a matrix is about the unknowns on a cut through the mesh, and a factorisation's cost grows with it.
_WIDEST_BAND = 200
_MOST_FACTORISED = 200_000  # unknowns


class Unsuited(Exception):
    """Says why the problem has to be solved sample by sample."""


class AffineSystem:
    """A row of coefficients has the values of each of `random`, and then a one."""

    def __init__(self, single: SingleSolver, random: Sequence[Any]) -> None:
        _check_forms(single, random)
        self._single, self._random = single, random
        self._entries = matrix_map(single.a, single.compiled_a, random)
        size = self._entries.size
        is_fixed = np.zeros(size, bool)
        for bc in single.bcs:
            is_fixed[bc.dof_indices()[0]] = True
        self._is_fixed, unknowns = is_fixed, np.flatnonzero(~is_fixed)
        self._entries = _symmetric(self._entries, unknowns)
        self._lifting = self._entries.where(~is_fixed[self._entries.rows] & is_fixed[self._entries.columns])
        self._solver, self.description = _solver_for(self._entries, unknowns, single.space)
        self.map_loads()

    def map_loads(self) -> None:
        single = self._single
        self._loads = vector_map(single.L, single.compiled_L, self._random)
        self._boundary = boundary_map(single.bcs, self._entries.size, self._random)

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


def fixed_values(form: Any, random: Sequence[Any]) -> list[Floats]:
    """All but the random coefficients that a form depends on."""
    others = [values_of(one) for one in coefficients_in(form) if not is_among(one, random)]
    return [*others, form.arguments()[0].ufl_function_space().mesh.geometry.x]


def _times(linear_map: Any, coefficients: Floats) -> Floats:
    """A single row if it is the same for all samples."""
    is_constant = np.all(linear_map.indices == linear_map.shape[1] - 1)
    return (linear_map @ coefficients[: 1 if is_constant else None].T).T


def _check_forms(single: SingleSolver, random: Sequence[Any]) -> None:
    mesh = single.space.mesh
    if mesh.comm.size > 1:
        raise Unsuited("the mesh is split between MPI ranks")
    if single.a.arguments()[0].ufl_function_space() != single.space:
        raise Unsuited("the test and trial functions have different spaces")
    for one in filter(is_function, random):
        if one.function_space.mesh is not mesh and not is_value_of(one, single.bcs):
            raise Unsuited(f"{name_of(one)} lives on another mesh")
    for name, form in ("a", single.a), ("L", single.L):
        if reason := why_not_affine(form, random):
            raise Unsuited(f"{name} {reason}. Compute that term in NumPy, and give it a Function of its own")


def _symmetric(entries: Entries, unknowns: Indices) -> Entries:
    """Without the entries that are rounding on one side of the diagonal and nothing on the other."""
    numbers = entries.matrix(np.arange(1.0, len(entries.rows) + 1))
    mirrors = numbers[entries.columns, entries.rows].astype(int) - 1 if len(entries.rows) else entries.rows
    mirrored = sparse.diags_array(1.0 * (mirrors >= 0)) @ entries.shares[mirrors]
    gaps, largest = abs(entries.shares - mirrored).tocoo(), abs(entries.shares).max(axis=0).toarray().ravel()
    if not np.all(gaps.data <= 10 * ROUNDING * largest[gaps.col]):
        raise Unsuited("the matrix of a is not symmetric")
    if not len(unknowns) or not np.all(numbers.diagonal()[unknowns]):
        raise Unsuited(
            "the matrix of a has zeros on its diagonal, as that of a mixed method does, or no unknown is free"
        )
    return entries.where(mirrors >= 0)


def _solver_for(entries: Entries, unknowns: Indices, space: Any) -> tuple[Direct | Iterative, str]:
    free = entries.among(unknowns)
    order = reverse_cuthill_mckee(sparse.csr_matrix(free.connections), symmetric_mode=True)
    places = np.argsort(order)
    if np.abs(places[free.rows] - places[free.columns]).max() > _WIDEST_BAND or free.size > _MOST_FACTORISED:
        # With all coefficients one, and not a sample's, so that no solution depends on the samples before it.
        typical = entries.matrix(entries.shares.sum(axis=1))
        if np.all(typical.diagonal()[unknowns] > 0) and (found := interpolations(typical, unknowns, space)):
            how = f"conjugate gradients with {len(found) + 1} levels of algebraic multigrid"
            return Iterative(entries, unknowns, found), how
    return Direct(entries, unknowns, _LEAST_PIVOT), "a sparse factorisation"
