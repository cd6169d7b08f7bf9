"""The sparse maps from random coefficients to what DOLFINx assembles, found by assembling a few dozen times.

Values that reach no common row get the same colour, and are switched on together (Curtis, Powell and Reid, "On the
estimation of sparse Jacobian matrices"). So any element, measure and quadrature that DOLFINx can assemble will do.

A map has a column for each value of each random coefficient, and a last one for the part that depends on none.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from rarehpc.arrays import Floats, Indices
from rarehpc.fem.batches.entries import Entries
from rarehpc.fem.batches.random import (
    coefficients_in,
    column_count,
    is_among,
    is_function,
    restoring,
    set_values,
    values_of,
)
from rarehpc.fem.batches.reach import rows_reached
from rarehpc.fem.compiling import kernel
from rarehpc.fem.dolfinx_support import import_dolfinx
from rarehpc.fem.forms import Forms, has_integrals, value_count

_PROBE = 2.0**300  # so large that the part without coefficients costs no digits when it is subtracted
_Terms = tuple[Indices, Indices, Floats]  # the places in what is assembled, the columns of the map, and the shares


def matrix_map(forms: Forms, random: Sequence[Any]) -> Entries:
    terms = []
    for i, j, form in forms.blocks_of_a():
        matrix = import_dolfinx().fem.petsc.assemble_matrix(forms.compiled_a[i][j])
        matrix.assemble()
        starts, columns, _ = matrix.getValuesCSR()
        rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        assemble = partial(_matrix_values, matrix, forms.compiled_a[i][j])
        for places, sources, shares in _terms(form, assemble, rows, random, forms.entity_maps):
            terms.append((forms.starts[i] + rows[places], forms.starts[j] + columns[places], sources, shares))
        matrix.destroy()
    rows, columns, sources, shares = map(np.concatenate, zip(*terms, strict=True))
    return Entries.summed(int(forms.starts[-1]), rows, columns, sources, shares, column_count(random))


def vector_map(forms: Forms, random: Sequence[Any]) -> Any:
    blocks = []
    for form, compiled, size in zip(forms.L, forms.compiled_L, np.diff(forms.starts), strict=True):
        blocks.append(sparse.csr_array((size, column_count(random))))
        if has_integrals(form):
            terms = _terms(form, partial(_vector_values, compiled), np.arange(size), random, forms.entity_maps)
            places, sources, shares = map(np.concatenate, zip(*terms, strict=True))
            blocks[-1] = sparse.csr_array((shares, (places, sources)), shape=blocks[-1].shape)
    return sparse.vstack(blocks, format="csr")


def _matrix_values(matrix: Any, compiled: Any) -> Floats:
    matrix.zeroEntries()
    import_dolfinx().fem.petsc.assemble_matrix(matrix, compiled)
    matrix.assemble()
    return matrix.getValuesCSR()[2]


def _vector_values(compiled: Any) -> Floats:
    return import_dolfinx().fem.assemble_vector(compiled).array.copy()


def _terms(
    form: Any, assemble: Callable[[], Floats], rows: Indices, random: Sequence[Any], entity_maps: Sequence[Any]
) -> Iterator[_Terms]:
    """`rows` has the row of each number that is assembled, in the same order for matrix and vector."""
    first = 0
    with restoring(random):
        set_values(random, [0.0] * len(random))
        plain = assemble()
        for one in random:
            values = values_of(one)
            for sources, owners in _colour_groups(form, one, entity_maps):
                values[sources] = _PROBE
                shares = (assemble() - plain) / _PROBE
                values[sources] = 0
                places = np.flatnonzero(shares)
                yield places, first + owners[rows[places]], shares[places]
            first += len(values)
    places = np.flatnonzero(plain)
    yield places, np.full(len(places), first), plain[places]


def _colour_groups(form: Any, coefficient: Any, entity_maps: Sequence[Any]) -> Iterator[tuple[Indices, Indices]]:
    """The values of one colour, and for each row the one among them that can reach it."""
    if not is_among(coefficient, coefficients_in(form)):
        return
    row_count = value_count(form.arguments()[0].ufl_function_space())
    if not is_function(coefficient):
        for source in range(len(values_of(coefficient))):
            yield np.array([source]), np.full(row_count, source)
        return
    by_value = rows_reached(form, coefficient, entity_maps)
    by_row = by_value.T.tocsr()
    colours = _colours(*(part.astype(np.intp) for one in (by_value, by_row) for part in (one.indptr, one.indices)))
    for colour in range(colours.max(initial=-1) + 1):
        sources = np.flatnonzero(colours == colour)
        reach, owners = by_value[sources].tocoo(), np.zeros(row_count, int)
        owners[reach.col] = sources[reach.row]
        yield sources, owners


@kernel
def _colours(starts: Indices, rows: Indices, row_starts: Indices, values: Indices) -> Indices:
    """Greedily: each value gets the first colour that no other in its rows has."""
    count = len(starts) - 1
    colours, taken_for = np.full(count, count), np.full(count + 1, -1)
    for value in range(count):
        for place in range(starts[value], starts[value + 1]):
            for other in range(row_starts[rows[place]], row_starts[rows[place] + 1]):
                taken_for[colours[values[other]]] = value
        colour = 0
        while taken_for[colour] == value:
            colour += 1
        colours[value] = colour
    return colours
