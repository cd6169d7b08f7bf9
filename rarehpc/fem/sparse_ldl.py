"""Sparse LDL^T factorisation of many positive definite matrices with one pattern, LANES of them at once.

The factor is stored by columns: entries `starts[j]` to `starts[j + 1]` lie in `rows` of column j, and the
first of them is the diagonal, which holds D. The method is left-looking and supernodal.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from rarehpc.arrays import Floats, Indices
from rarehpc.fem.compiling import kernel
from rarehpc.fem.lanes import LANES, load, splat, store


class Pattern(NamedTuple):
    """`updates[update_starts[j] : update_starts[j + 1]]` lists the earlier columns that change column j.

    An update (k, count, length) stands for 1, 2 or 4 columns from k on that share their `length` rows from j down.
    """

    starts: Indices
    rows: NDArray[np.uint32]
    update_starts: Indices
    updates: NDArray[np.int32]


def elimination_order(connections: Any) -> Indices:
    """The unknowns in an order with little fill. `connections` is a symmetric matrix of positive entries."""
    dominant = (connections + sparse.diags_array(connections.sum(axis=0))).tocsc()
    factor = splu(dominant, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return np.argsort(factor.perm_c)


def factor_pattern(connections: Any) -> Pattern:
    """Each column passes its rows on to the column of its first row below the diagonal."""
    lower = sparse.tril(connections, format="csc").sorted_indices()
    columns = np.split(lower.indices, lower.indptr[1:-1])
    updates: list[list[list[int]]] = [[] for _ in columns]
    for k, column in enumerate(columns):
        if len(column) > 1:
            columns[column[1]] = np.union1d(columns[column[1]], column[1:])
        is_like_previous = k > 0 and np.array_equal(columns[k - 1][1:], column)
        for place, j in enumerate(column[1:].tolist(), 1):
            if is_like_previous and updates[j][-1][1] < 4:
                updates[j][-1][1] += 1
            else:
                updates[j].append([k, 1, len(column) - place])
    for of_column in updates:
        for three in [update for update in of_column if update[1] == 3]:
            three[1] = 2
            of_column.append([three[0] + 2, 1, three[2]])
    return Pattern(
        starts=np.cumsum([0, *map(len, columns)]),
        rows=np.concatenate(columns).astype(np.uint32),  # unsigned, so that numba does not wrap them round
        update_starts=np.cumsum([0, *map(len, updates)]),
        updates=np.array([update for column in updates for update in column], dtype=np.int32).reshape(-1, 3),
    )


@kernel
def _factorise(pattern: Pattern, factor: Floats, x: Floats) -> None:
    """Overwrite the lower triangle in `factor` with L and D. Column j is worked on in x."""
    starts, rows, update_starts, updates = pattern
    for j in range(len(starts) - 1):
        for p in range(starts[j], starts[j + 1]):
            store(x, rows[p], load(factor, p))
        for update in range(update_starts[j], update_starts[j + 1]):
            # Columns are applied together, since x then passes through memory once.
            k, count, length = updates[update, 0], updates[update, 1], updates[update, 2]
            p = starts[k + 1] - length
            a = load(factor, p) * load(factor, starts[k])
            if count == 1:
                for i in range(length):
                    row = rows[np.uintp(p + i)]
                    store(x, row, load(x, row) - a * load(factor, p + i))
                continue
            q = starts[k + 2] - length
            b = load(factor, q) * load(factor, starts[k + 1])
            if count == 2:
                for i in range(length):
                    row = rows[np.uintp(p + i)]
                    store(x, row, load(x, row) - a * load(factor, p + i) - b * load(factor, q + i))
                continue
            r, s = starts[k + 3] - length, starts[k + 4] - length
            c, d = load(factor, r) * load(factor, starts[k + 2]), load(factor, s) * load(factor, starts[k + 3])
            for i in range(length):
                row = rows[np.uintp(p + i)]
                half = load(x, row) - a * load(factor, p + i) - b * load(factor, q + i)
                store(x, row, half - c * load(factor, r + i) - d * load(factor, s + i))
        store(factor, starts[j], load(x, j))
        inverse = splat(1.0) / load(x, j)
        for p in range(starts[j] + 1, starts[j + 1]):
            store(factor, p, load(x, rows[p]) * inverse)


@kernel
def _substitute(starts: Indices, rows: NDArray[np.uint32], factor: Floats, x: Floats) -> None:
    for j in range(len(starts) - 1):
        value = load(x, j)
        for p in range(starts[j] + 1, starts[j + 1]):
            row = rows[np.uintp(p)]
            store(x, row, load(x, row) - value * load(factor, p))
    for j in range(len(starts) - 2, -1, -1):
        value = load(x, j) / load(factor, starts[j])
        for p in range(starts[j + 1] - 1, starts[j], -1):
            value = value - load(factor, p) * load(x, rows[np.uintp(p)])
        store(x, j, value)


@kernel
def solve_batch(
    pattern: Pattern,
    assembly: tuple[Indices, Indices, Floats],
    coefficients: Floats,
    loads: Floats,
    unknowns: Indices,
    solutions: Floats,
) -> None:
    """Solve every sample's system for every load, into `solutions[sample, load, unknowns]`.

    `assembly` is a CSR matrix that maps a row of `coefficients` to the lower triangle, laid out as the factor.
    """
    firsts, sources, shares = assembly
    factor, x = np.empty((len(pattern.rows), LANES)), np.empty((len(unknowns), LANES))
    packed = np.empty((coefficients.shape[1], LANES))
    for start in range(0, len(coefficients), LANES):
        for lane in range(LANES):
            sample = coefficients[min(start + lane, len(coefficients) - 1)]  # a short batch repeats its last
            for point in range(len(sample)):
                packed[point, lane] = sample[point]
        for p in range(len(factor)):
            entry = splat(0.0)
            for term in range(np.uintp(firsts[p]), np.uintp(firsts[p + 1])):
                entry += splat(shares[term]) * load(packed, sources[term])
            store(factor, p, entry)
        _factorise(pattern, factor, x)
        for case in range(len(loads)):
            for j in range(len(unknowns)):
                store(x, j, splat(loads[case, unknowns[j]]))
            _substitute(pattern.starts, pattern.rows, factor, x)
            for lane in range(min(LANES, len(coefficients) - start)):
                for j in range(len(unknowns)):
                    solutions[start + lane, case, unknowns[j]] = x[j, lane]
