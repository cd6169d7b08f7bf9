"""Where the factor of a sparse symmetric matrix has entries, and an order of the unknowns that makes them few.

Neighbouring columns with the same rows form a *panel*, which is stored dense and row by row. Its first rows are those
of its own columns.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order
from scipy.sparse.linalg import splu

from rarehpc.arrays import Indices
from rarehpc.fem.compiling import kernel

WIDEST = 12  # columns of a panel; within one, the work is not shared between rows


class Pattern(NamedTuple):
    """Each array of starts has an entry for each panel, and then the total."""

    firsts: Indices  # columns
    offsets: Indices  # in the factor
    row_starts: Indices
    rows: NDArray[np.uint32]
    update_starts: Indices
    updates: NDArray[np.int32]  # an earlier panel, and the span of its rows that are this panel's columns


def elimination_order(connections: Any) -> Indices:
    """`connections` is a symmetric matrix of positive entries."""
    dominant = (connections + sparse.diags_array(connections.sum(axis=0))).tocsc()
    factor = splu(dominant, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    order, count = np.argsort(factor.perm_c), dominant.shape[0]
    # Each branch of the elimination tree in one piece, so that it stays in the cache.
    parents = _parents(*_columns(sparse.csr_array(connections)[order][:, order]))
    tree = sparse.csr_array((np.ones(count), (parents, np.arange(count))), shape=(count + 1, count + 1))
    return order[depth_first_order(tree, count, return_predecessors=False)[:0:-1]]


def factor_pattern(connections: Any) -> Pattern:
    starts, rows = _columns(connections)
    lengths, numbers = np.diff(starts), np.arange(len(starts) - 1)
    continues = np.append(False, (_parents(starts, rows)[:-1] == numbers[1:]) & (np.diff(lengths) == -1))
    is_first = (numbers - np.maximum.accumulate(numbers * ~continues)) % WIDEST == 0
    firsts, heights, rows = (
        np.append(numbers[is_first], len(numbers)),
        lengths[is_first],
        rows[is_first.repeat(lengths)],
    )
    row_starts = np.append(0, np.cumsum(heights))

    owners, targets = np.arange(len(heights)).repeat(heights), (np.cumsum(is_first) - 1)[rows]
    cuts = np.flatnonzero((np.diff(owners, prepend=-1) != 0) | (np.diff(targets, prepend=-1) != 0))
    owners, targets = owners[cuts], targets[cuts]
    spans = np.column_stack([cuts, np.append(cuts[1:], len(rows))]) - row_starts[owners, None]
    chosen = np.flatnonzero(owners != targets)
    chosen = chosen[np.argsort(targets[chosen], kind="stable")]
    return Pattern(
        firsts,
        np.append(0, np.cumsum(heights * np.diff(firsts))),
        row_starts,
        rows,
        np.searchsorted(targets[chosen], np.arange(len(firsts))),
        np.column_stack([owners, spans])[chosen].astype(np.int32),
    )


def places_in(pattern: Pattern, rows: Indices, columns: Indices) -> Indices:
    """Of entries of the lower triangle, in the factor."""
    count, heights = pattern.firsts[-1], np.diff(pattern.row_starts)
    panels = np.searchsorted(pattern.firsts, columns, side="right") - 1
    keys = np.arange(len(heights)).repeat(heights) * count + pattern.rows
    down = np.searchsorted(keys, panels * count + rows) - pattern.row_starts[panels]
    return pattern.offsets[panels] + down * np.diff(pattern.firsts)[panels] + columns - pattern.firsts[panels]


def _columns(connections: Any) -> tuple[Indices, NDArray[np.uint32]]:
    """The starts and the rows of the factor's columns, each from its diagonal down."""
    upper = sparse.triu(connections, k=1, format="csc")
    return _fill_in(upper.indptr.astype(np.intp), upper.indices.astype(np.intp))


def _parents(starts: Indices, rows: NDArray[np.uint32]) -> Indices:
    """A root has the number of columns."""
    return np.where(np.diff(starts) > 1, np.append(rows, 0)[starts[:-1] + 1], len(starts) - 1).astype(np.intp)


@kernel
def _fill_in(firsts: Indices, earlier: Indices) -> tuple[Indices, NDArray[np.uint32]]:
    """Row j of the factor has the columns on the ways up the elimination tree from its `earlier` neighbours to j.

    One pass counts them, and a second writes them.
    """
    count = len(firsts) - 1
    parents, starts = np.full(count, -1), np.zeros(count + 1, np.intp)
    rows = np.empty(0, np.uint32)  # unsigned, so that numba does not wrap them round
    for is_writing in (False, True):
        visited, lengths = np.arange(count), np.ones(count, np.intp)
        for j in range(count):
            if is_writing:
                rows[starts[j]] = j
            for place in range(firsts[j], firsts[j + 1]):
                k = earlier[place]
                while visited[k] != j:
                    if is_writing:
                        rows[starts[k] + lengths[k]] = j
                    if parents[k] < 0:
                        parents[k] = j
                    visited[k] = j
                    lengths[k] += 1
                    k = parents[k]
        if not is_writing:
            for j in range(count):
                starts[j + 1] = starts[j] + lengths[j]
            rows = np.empty(starts[count], np.uint32)
    return starts, rows
