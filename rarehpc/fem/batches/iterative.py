"""Conjugate gradients with algebraic multigrid, for each sample of a large positive definite matrix.

The interpolations between the levels are set up once. A sample's coarse matrices follow from them by two sparse
products, so the preconditioner fits the sample and still depends on no other.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rarehpc.arrays import Floats, Indices
from rarehpc.fem.batches.entries import Entries, Rows, apply, as_rows, pack, row_times, unpack
from rarehpc.fem.batches.ldl import Factor, factorise, new_factor, substitute
from rarehpc.fem.batches.pattern import elimination_order
from rarehpc.fem.compiling import kernel
from rarehpc.fem.lanes import LANES, load, new_lanes, splat, store

# The preconditioned residual is about the error. Each field's is held against that field, since their units may differ.
_TOLERANCE = 1e-12
_LARGEST_ERROR = 1e-9  # the same, from the true residual
_LARGEST_RESIDUAL = 1e-6  # of the load
_MOST_ITERATIONS = 500
_SHIFT = 1e-10  # of the coarsest diagonal; a group of few nodes can have more rigid motions than unknowns


class _Levels(NamedTuple):
    """The unknowns of all levels are numbered in one row, so each matrix here holds those of all levels."""

    firsts: Indices  # the first unknown of each level, and then their number
    matrix: Rows  # its values have lanes
    diagonals: NDArray[np.uintp]  # their places in it
    interpolation: Rows
    product: Rows  # of these two; its values have lanes
    transposed: Rows  # of the product; its values are places in the product's
    inverses: Floats  # of the diagonal
    fields: Indices  # of the finest level's unknowns
    field_count: int


class Iterative:
    """As Direct. `interpolations` go from each level to the next finer one, the finest first."""

    def __init__(self, entries: Entries, unknowns: Indices, fields: Indices, interpolations: list[Any]) -> None:
        finest, self._unknowns = entries.among(unknowns), unknowns
        self._assembly = as_rows(finest.shares[np.lexsort((finest.columns, finest.rows))])
        matrices, interpolations = [finest.connections], list(interpolations)
        for interpolation in interpolations:
            matrices.append(abs(interpolation.T) @ matrices[-1] @ abs(interpolation))
        order = elimination_order(matrices[-1])
        matrices[-1], interpolations[-1] = matrices[-1].tocsr()[order][:, order], interpolations[-1][:, order]
        self._levels = _joined(matrices, interpolations, fields[unknowns])
        self._coarsest = _coarsest(self._levels)

    def solve(self, coefficients: Floats, loads: Floats, solutions: Floats) -> None:
        _solve(self._levels, self._coarsest, self._assembly, self._unknowns, coefficients, loads, solutions)


def _joined(matrices: list[Any], interpolations: list[Any], fields: Indices) -> _Levels:
    firsts = np.cumsum([0, *(matrix.shape[0] for matrix in matrices)])
    matrix = sparse.block_diag(matrices, format="csr").sorted_indices()
    corners = sparse.csr_array((0, firsts[1])), sparse.csr_array((matrices[-1].shape[0], 0))
    interpolation = sparse.block_diag([corners[0], *interpolations, corners[1]], format="csr")
    product = matrix @ abs(interpolation)
    product.data = np.arange(product.nnz, dtype=float)
    diagonals = np.flatnonzero(matrix.tocoo().row == matrix.indices).astype(np.uintp)
    return _Levels(
        firsts,
        as_rows(matrix)._replace(values=new_lanes(matrix.nnz)),
        diagonals,
        as_rows(interpolation),
        as_rows(product)._replace(values=new_lanes(product.nnz)),
        as_rows(product.T),
        new_lanes(firsts[-1]),
        fields,
        int(fields.max()) + 1,
    )


def _coarsest(levels: _Levels) -> Factor:
    starts, columns, values = levels.matrix
    first, last = levels.firsts[-2:]
    places = np.arange(int(starts[first]), len(values))
    rows = np.repeat(np.arange(last - first), np.diff(starts[first:]).astype(int))
    columns = columns[places].astype(int) - first
    shares = sparse.csr_array((1 + _SHIFT * (rows == columns), (places - places[0], places)))
    return new_factor(Entries(int(last - first), rows, columns, shares))


@kernel
def _set_coarse_matrices(levels: _Levels, coarsest: Factor, sums: Floats) -> None:
    """Galerkin's: the matrix times the interpolation, and that transposed times the interpolation again."""
    firsts, matrix, product, transposed = levels.firsts, levels.matrix, levels.product, levels.transposed
    for k in range(len(sums)):
        store(sums, k, splat(0.0))
    for level in range(len(firsts) - 2):
        for row in range(firsts[level], firsts[level + 1]):
            store(levels.inverses, row, 1.0 / load(matrix.values, levels.diagonals[row]))
            for term in range(matrix.starts[row], matrix.starts[row + 1]):
                _spread(levels.interpolation, matrix.columns[term], matrix.values, term, sums)
            _collect(sums, product, row)
        for row in range(firsts[level + 1], firsts[level + 2]):
            for term in range(transposed.starts[row], transposed.starts[row + 1]):
                _spread(
                    levels.interpolation, transposed.columns[term], product.values, int(transposed.values[term]), sums
                )
            _collect(sums, matrix, row)
    factorise(coarsest, matrix.values, 0.0)


@kernel
def _spread(interpolation: Rows, row: int, values: Floats, place: int, sums: Floats) -> None:
    """Add that row times `values[place]` to the sums."""
    value = load(values, place)
    for term in range(interpolation.starts[row], interpolation.starts[row + 1]):
        column = interpolation.columns[term]
        store(sums, column, load(sums, column) + interpolation.values[term] * value)


@kernel
def _collect(sums: Floats, matrix: Rows, row: int) -> None:
    for term in range(matrix.starts[row], matrix.starts[row + 1]):
        store(matrix.values, term, load(sums, matrix.columns[term]))
        store(sums, matrix.columns[term], splat(0.0))


@kernel
def _part_of_row(matrix: Rows, start: int, stop: int, x: Floats):  # type: ignore[no-untyped-def]
    result = splat(0.0)
    for term in range(start, stop):
        result += load(matrix.values, term) * load(x, matrix.columns[term])
    return result


@kernel
def _v_cycle(levels: _Levels, coarsest: Factor, r: Floats, z: Floats, rest: Floats) -> None:
    """From the finest r to the finest z, with a sweep of Gauss-Seidel on the way down and the reverse on the way up."""
    firsts, matrix, diagonals, last = levels.firsts, levels.matrix, levels.diagonals, len(levels.firsts) - 2
    starts, one = matrix.starts, np.uintp(1)
    for row in range(firsts[1], firsts[-1]):
        store(r, row, splat(0.0))
    for level in range(last):
        for row in range(firsts[level], firsts[level + 1]):
            earlier = _part_of_row(matrix, starts[row], diagonals[row], z)
            store(z, row, (load(r, row) - earlier) * load(levels.inverses, row))
        for row in range(firsts[level], firsts[level + 1]):
            store(rest, 0, -1.0 * _part_of_row(matrix, diagonals[row] + one, starts[row + 1], z))
            _spread(levels.interpolation, row, rest, 0, r)
    for row in range(firsts[last], firsts[-1]):
        store(z, row, load(r, row))
    substitute(coarsest, z[firsts[last] :])
    for level in range(last - 1, -1, -1):
        for row in range(firsts[level], firsts[level + 1]):
            store(z, row, load(z, row) + row_times(levels.interpolation, row, z))
        for row in range(firsts[level + 1] - 1, firsts[level] - 1, -1):
            residual = load(r, row) - _part_of_row(matrix, starts[row], starts[row + 1], z)
            store(z, row, load(z, row) + residual * load(levels.inverses, row))


@kernel
def _dot(first: Floats, second: Floats, count: int) -> Floats:
    total, result = splat(0.0), np.empty(LANES)
    for row in range(count):
        total += load(first, row) * load(second, row)
    store(result, 0, total)
    return result


@kernel
def _is_small(levels: _Levels, error: Floats, size: Floats, tolerance: float) -> np.ndarray:
    """The lanes in which each field's error is within the tolerance of its size."""
    count = len(levels.fields)
    if levels.field_count == 1:  # the same sums, kept in registers
        errors, sizes = _dot(error, error, count).reshape(1, LANES), _dot(size, size, count).reshape(1, LANES)
    else:
        errors, sizes = np.zeros((levels.field_count, LANES)), np.zeros((levels.field_count, LANES))
        for row, field in enumerate(levels.fields):
            store(errors, field, load(errors, field) + load(error, row) * load(error, row))
            store(sizes, field, load(sizes, field) + load(size, row) * load(size, row))
    is_small = np.ones(LANES, np.bool_)
    for field in range(levels.field_count):
        for lane in range(LANES):
            is_small[lane] &= errors[field, lane] <= tolerance**2 * sizes[field, lane] < np.inf
    return is_small


@kernel
def _is_solution(levels: _Levels, coarsest: Factor, b: Floats, x: Floats, work: Floats) -> np.ndarray:
    """By the true residual. The updated one misses a singular matrix, and one field's rounding in another."""
    matrix, fields, count = levels.matrix, levels.fields, len(b)
    r, z, sizes, rest = work[0], work[1], work[2], work[3]
    # Over the diagonal, each row's square is an energy, whatever its field.
    residual_energy, load_energy = splat(0.0), splat(0.0)
    for row in range(count):
        store(r, row, load(b, row) - _part_of_row(matrix, matrix.starts[row], matrix.starts[row + 1], x))
        residual_energy += load(r, row) * load(r, row) * load(levels.inverses, row)
        load_energy += load(b, row) * load(b, row) * load(levels.inverses, row)
    spare, is_balanced = np.empty(LANES), np.empty(LANES, np.bool_)
    store(spare, 0, _LARGEST_RESIDUAL**2 * load_energy - residual_energy)
    for lane in range(LANES):
        is_balanced[lane] = spare[lane] >= 0
    if levels.field_count == 1:
        return is_balanced

    # A field can be zero because the others' pulls on it cancel. It is then as large as those pulls, for this check.
    for row in range(count):
        for lane in range(LANES):
            sizes[row, lane] = abs(x[row, lane])
        for term in range(matrix.starts[row], matrix.starts[row + 1]):
            column = matrix.columns[term]
            if fields[column] != fields[row]:
                for lane in range(LANES):
                    sizes[row, lane] += abs(matrix.values[term, lane] * x[column, lane] * levels.inverses[row, lane])
    _v_cycle(levels, coarsest, r, z, rest)
    return is_balanced & _is_small(levels, z, sizes, _LARGEST_ERROR)


@kernel
def _conjugate_gradients(levels: _Levels, coarsest: Factor, b: Floats, x: Floats, work: Floats) -> np.ndarray:
    """Returns which lanes are solved. One that is done stands still, so that the others cannot change it."""
    matrix, count = levels.matrix, len(b)
    r, z, p, q = work[0], work[1], work[2], work[3]
    for row in range(count):
        store(r, row, load(b, row))
        store(x, row, splat(0.0))
        store(p, row, splat(0.0))
    is_done, is_solved = np.zeros(LANES, np.bool_), np.zeros(LANES, np.bool_)
    alpha, beta, previous = np.zeros(LANES), np.zeros(LANES), np.ones(LANES)
    for _ in range(_MOST_ITERATIONS):
        _v_cycle(levels, coarsest, r, z, q)
        product, has_converged = _dot(r, z, count), _is_small(levels, z, x, _TOLERANCE)
        going = 0
        for lane in range(LANES):
            is_solved[lane] |= not is_done[lane] and has_converged[lane]
            is_done[lane] |= is_solved[lane] or not product[lane] > 0
            beta[lane] = 0.0 if is_done[lane] else product[lane] / previous[lane]
            going += not is_done[lane]
        if not going:
            break
        for row in range(count):
            store(p, row, load(z, row) + load(beta, 0) * load(p, row))
        for row in range(count):
            store(q, row, _part_of_row(matrix, matrix.starts[row], matrix.starts[row + 1], p))
        curvature, previous = _dot(p, q, count), product
        for lane in range(LANES):
            is_done[lane] |= not curvature[lane] > 0
            alpha[lane] = 0.0 if is_done[lane] else product[lane] / curvature[lane]
        for row in range(count):
            store(x, row, load(x, row) + load(alpha, 0) * load(p, row))
            store(r, row, load(r, row) - load(alpha, 0) * load(q, row))
    return is_solved & _is_solution(levels, coarsest, b, x, work)


@kernel
def _solve(
    levels: _Levels,
    coarsest: Factor,
    assembly: Rows,
    unknowns: Indices,
    coefficients: Floats,
    loads: Floats,
    solutions: Floats,
) -> None:
    every, count = np.arange(coefficients.shape[1]), len(unknowns)
    packed, b, x = np.empty((len(every), LANES)), np.empty((count, LANES)), np.empty((count, LANES))
    work = np.empty((4, levels.firsts[-1], LANES))
    for start in range(0, len(coefficients), LANES):
        pack(coefficients, start, every, packed)
        apply(assembly, packed, levels.matrix.values)
        _set_coarse_matrices(levels, coarsest, work[0])
        for case in range(len(loads)):
            pack(loads[case], start, unknowns, b)
            unpack(x, _conjugate_gradients(levels, coarsest, b, x, work), unknowns, start, solutions[case])
