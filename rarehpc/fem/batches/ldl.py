"""Sparse LDL^T factorisation of positive definite matrices with one pattern, LANES of them at once.

The method is left-looking and supernodal. The factor holds L below its diagonal, and the inverse of D on it.
"""

from typing import NamedTuple

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.fem.batches.entries import Entries, Rows, as_rows, row_times
from rarehpc.fem.batches.pattern import WIDEST, Pattern, factor_pattern, places_in
from rarehpc.fem.compiling import inlined, kernel
from rarehpc.fem.lanes import LANES, load, new_lanes, splat, store


class Factor(NamedTuple):
    pattern: Pattern
    places: Indices  # of the matrix's lower triangle, rising
    assembly: Rows  # from the coefficients to those entries
    values: Floats
    pivots: Floats  # D
    diagonal: Floats  # of the matrix


def new_factor(entries: Entries) -> Factor:
    """For unknowns that are in the order of their elimination."""
    pattern, lower = factor_pattern(entries.connections), entries.where(entries.rows >= entries.columns)
    places = places_in(pattern, lower.rows, lower.columns)
    order, size = np.argsort(places), pattern.offsets[-1]
    values, pivots, diagonal = new_lanes(size), new_lanes(entries.size), new_lanes(entries.size)
    return Factor(pattern, np.append(places[order], size), as_rows(lower.shares[order]), values, pivots, diagonal)


@kernel
def factorise(factor: Factor, coefficients: Floats, least_pivot: float) -> np.ndarray:
    """Returns the lanes in which every pivot is above `least_pivot` times its diagonal entry."""
    firsts, offsets, row_starts, rows, update_starts, updates = factor.pattern
    _, places, assembly, values, pivots, diagonal = factor
    targets, scaled = np.empty(len(pivots), np.intp), np.empty((2 * WIDEST, LANES))
    is_definite, entry = np.ones(LANES, np.bool_), 0
    for panel in range(len(firsts) - 1):
        first, offset, width = firsts[panel], offsets[panel], firsts[panel + 1] - firsts[panel]
        height = row_starts[panel + 1] - row_starts[panel]
        for place in range(offset, offsets[panel + 1]):
            store(values, place, splat(0.0))
        while places[entry] < offsets[panel + 1]:
            store(values, places[entry], row_times(assembly, entry, coefficients))
            entry += 1
        for k in range(width):
            store(diagonal, first + k, load(values, offset + k * width + k))
        for i in range(height):
            targets[rows[row_starts[panel] + i]] = offset + i * width - first
        for update in range(update_starts[panel], update_starts[panel + 1]):
            source = updates[update, 0]
            block = offsets[source], firsts[source], firsts[source + 1] - firsts[source]
            span = row_starts[source], updates[update, 1], updates[update, 2], row_starts[source + 1]
            _subtract(values, pivots, rows, targets, scaled, block, span)
        _factorise_panel(values, pivots, scaled, offset, first, width, height)
        for k in range(width):
            for lane in range(LANES):
                is_definite[lane] &= pivots[first + k, lane] > least_pivot * abs(diagonal[first + k, lane])
    return is_definite


@inlined
def _subtract(
    values: Floats,
    pivots: Floats,
    rows: Indices,
    targets: Indices,
    scaled: Floats,
    block: tuple[int, int, int],
    span: tuple[int, int, int, int],
) -> None:
    """An earlier panel's share, in tiles of four rows and two columns, which fill the registers.

    A tile that sticks out repeats its last row or column, and does not store that. Above the diagonal it may store
    anything.
    """
    offset, first, width = block
    base, start, stop, end = span
    last = end - base - 1
    for j in range(start, stop, 2):
        has_two = j + 1 < stop
        for k in range(width):
            store(scaled, 2 * k, load(values, offset + j * width + k) * load(pivots, first + k))
            store(scaled, 2 * k + 1, load(values, offset + (j + has_two) * width + k) * load(pivots, first + k))
        left, right = rows[np.uintp(base + j)], rows[np.uintp(base + j + has_two)]
        for i in range(j, last + 1, 4):
            a, b = offset + i * width, offset + min(i + 1, last) * width
            c, d = offset + min(i + 2, last) * width, offset + min(i + 3, last) * width
            a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = splat(0.0)
            for k in range(width):
                one, two = load(scaled, 2 * k), load(scaled, 2 * k + 1)
                a0, a1 = a0 + load(values, a + k) * one, a1 + load(values, a + k) * two
                b0, b1 = b0 + load(values, b + k) * one, b1 + load(values, b + k) * two
                c0, c1 = c0 + load(values, c + k) * one, c1 + load(values, c + k) * two
                d0, d1 = d0 + load(values, d + k) * one, d1 + load(values, d + k) * two
            for down, (of_left, of_right) in enumerate(((a0, a1), (b0, b1), (c0, c1), (d0, d1))):
                if i + down <= last:
                    target = targets[rows[np.uintp(base + i + down)]]
                    store(values, target + left, load(values, target + left) - of_left)
                    if has_two:
                        store(values, target + right, load(values, target + right) - of_right)


@inlined
def _factorise_panel(
    values: Floats, pivots: Floats, unscaled: Floats, offset: int, first: int, width: int, height: int
) -> None:
    for i in range(height):
        row = offset + i * width
        for k in range(min(i + 1, width)):
            above, rest = offset + k * width, load(values, row + k)
            for earlier in range(k):
                rest = rest - load(unscaled, earlier) * load(values, above + earlier)
            if k < i:
                store(unscaled, k, rest)
                store(values, row + k, rest * load(values, above + k))
            else:
                store(pivots, first + k, rest)
                store(values, row + k, 1.0 / rest)


@kernel
def substitute(factor: Factor, x: Floats) -> None:
    """Overwrite the load with the solution."""
    firsts, offsets, row_starts, rows, _, _ = factor.pattern
    values = factor.values
    for panel in range(len(firsts) - 1):
        first, base, width = firsts[panel], row_starts[panel], firsts[panel + 1] - firsts[panel]
        for i in range(row_starts[panel + 1] - base):
            row, place = rows[np.uintp(base + i)], offsets[panel] + i * width
            rest = load(x, row)
            for k in range(min(i, width)):
                rest = rest - load(values, place + k) * load(x, first + k)
            store(x, row, rest)
    for panel in range(len(firsts) - 2, -1, -1):
        first, base, width = firsts[panel], row_starts[panel], firsts[panel + 1] - firsts[panel]
        for k in range(width):
            store(x, first + k, load(x, first + k) * load(values, offsets[panel] + k * width + k))
        for i in range(row_starts[panel + 1] - base - 1, 0, -1):
            known, place = load(x, rows[np.uintp(base + i)]), offsets[panel] + i * width
            for k in range(min(i, width)):
                store(x, first + k, load(x, first + k) - load(values, place + k) * known)
