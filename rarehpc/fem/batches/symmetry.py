"""Telling a matrix's entries from rounding, and its asymmetry too, whatever the units of its fields."""

import numpy as np
from scipy import sparse

from rarehpc.arrays import Floats, Indices
from rarehpc.fem.batches.affinity import Unsuited
from rarehpc.fem.batches.entries import Entries

_ZERO, _ASYMMETRY = 1e-15, 1e-12  # of the neighbouring shares


def symmetric_entries(entries: Entries, fields: Indices) -> Entries:
    """Without the shares that are zero but for rounding, as at right angles: a factorisation is far cheaper without.

    A share is held only against those of the same coefficient that couple the same two fields, which have its unit.
    It must be small both in its row and in its column, or a penalty in one row would cut that row's neighbours loose.
    """
    terms = entries.shares.tocoo()
    rows, columns = entries.rows[terms.row], entries.columns[terms.row]
    shape = len(entries.rows), entries.shares.shape[1]
    _, pairs = np.unique(
        np.maximum(entries.rows, entries.columns) * entries.size + np.minimum(entries.rows, entries.columns),
        return_inverse=True,
    )
    # For each share, how far it exceeds its mirror image, and the mean size of the two.
    gaps = sparse.csr_array((terms.data * np.sign(rows - columns), (pairs[terms.row], terms.col)), shape)
    sizes = sparse.csr_array((np.abs(terms.data) / (1 + (rows != columns)), (pairs[terms.row], terms.col)), shape)
    if not terms.nnz:
        return entries
    gaps, sizes = gaps[pairs[terms.row], terms.col], sizes[pairs[terms.row], terms.col]

    scales = np.minimum(
        _largest_alike(sizes, rows, fields[columns], terms.col), _largest_alike(sizes, columns, fields[rows], terms.col)
    )
    if not np.all(np.abs(gaps) <= _ASYMMETRY * scales):
        raise Unsuited("the matrix of a is not symmetric")
    is_kept = sizes > _ZERO * scales
    shares = sparse.csr_array((terms.data[is_kept], (terms.row[is_kept], terms.col[is_kept])), shape)
    kept = Entries(entries.size, entries.rows, entries.columns, shares)
    is_used = np.diff(shares.indptr) > 0
    has_mirror = np.bincount(pairs, is_used)[pairs] == 1 + (entries.rows != entries.columns)
    return kept.where(has_mirror)


def _largest_alike(sizes: Floats, places: Indices, fields: Indices, sources: Indices) -> Floats:
    """For each share, the largest of those with the same place, field and source."""
    labels = places, fields, sources
    _, groups = np.unique(np.ravel_multi_index(labels, [int(label.max()) + 1 for label in labels]), return_inverse=True)
    largest = np.zeros(groups.max() + 1)
    np.maximum.at(largest, groups, sizes)
    return largest[groups]
