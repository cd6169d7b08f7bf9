"""The sparse maps from random coefficients to what DOLFINx assembles, found by assembling a few dozen times.

Values that reach no common row get the same colour, and are switched on together (Curtis, Powell and Reid, "On the
estimation of sparse Jacobian matrices"). So any element, measure and quadrature that DOLFINx can assemble will do.

A map has a column for each value of each random coefficient, and a last one for the part that depends on none.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from rarehpc.arrays import Floats, Indices
from rarehpc.fem.batches.entries import Entries
from rarehpc.fem.batches.random import coefficients_in, is_among, is_function, restoring, set_values, values_of
from rarehpc.fem.compiling import kernel
from rarehpc.fem.dolfinx_support import import_dolfinx

_PROBE = 2.0**100  # so large that the part without coefficients costs no digits when it is subtracted
ROUNDING = 1e-13  # of the largest share of a value in its row; what is smaller is zero but for rounding
_Terms = tuple[Indices, Indices, Floats]  # the places in what is assembled, the columns of the map, and the shares


def matrix_map(form: Any, compiled: Any, random: Sequence[Any]) -> Entries:
    fem = import_dolfinx().fem
    matrix = fem.create_matrix(compiled)
    (block, _), size = matrix.block_size, len(matrix.indptr) - 1
    within = np.indices((block, block)).reshape(2, 1, -1)
    rows = (block * np.repeat(np.arange(size), np.diff(matrix.indptr))[:, None] + within[0]).ravel()
    columns = (block * matrix.indices[:, None] + within[1]).ravel()

    def assemble() -> Floats:
        matrix.data[:] = 0
        fem.assemble_matrix(matrix, compiled)
        return matrix.data.copy()

    places, sources, shares = _joined(_terms(form, assemble, rows, random))
    return Entries.summed(block * size, rows[places], columns[places], sources, shares, _width(random))


def vector_map(form: Any, compiled: Any, random: Sequence[Any]) -> Any:
    def assemble() -> Floats:
        return import_dolfinx().fem.assemble_vector(compiled).array.copy()

    size = len(assemble())
    places, sources, shares = _joined(_terms(form, assemble, np.arange(size), random))
    return sparse.csr_array((shares, (places, sources)), shape=(size, _width(random)))


def boundary_map(bcs: Sequence[Any], size: int, random: Sequence[Any]) -> Any:
    """To the solution's fixed values. Each is a copy of one value, which shows by the number that it is given."""

    def fixed_values() -> Floats:
        values = np.zeros(size)
        for bc in bcs:
            bc.set(values)
        return values

    ends = np.cumsum([len(values_of(one)) for one in random])
    with restoring(random):
        set_values(random, [0.0] * len(random))
        plain = fixed_values()
        set_values(random, np.split(np.arange(1.0, ends[-1] + 1), ends[:-1]))
        numbers = np.rint(fixed_values() - plain).astype(int)
    places = np.flatnonzero((plain != 0) | (numbers > 0))
    shares, sources = np.where(numbers > 0, 1, plain), np.where(numbers > 0, numbers - 1, ends[-1])
    return sparse.csr_array((shares[places], (places, sources[places])), shape=(size, _width(random)))


def _width(random: Sequence[Any]) -> int:
    return sum(len(values_of(one)) for one in random) + 1


def _joined(terms: Iterator[_Terms]) -> tuple[np.ndarray, ...]:
    return tuple(map(np.concatenate, zip(*terms, strict=True)))


def _terms(form: Any, assemble: Callable[[], Floats], rows: Indices, random: Sequence[Any]) -> Iterator[_Terms]:
    """`rows` has the row of each number that is assembled, in the same order for matrix and vector."""
    row_count, first = int(rows.max()) + 1, 0

    def significant(shares: Floats) -> Indices:
        # Right-angled cells give entries that are zero but for rounding, and a factorisation is far cheaper without.
        places = np.flatnonzero(shares)
        largest = np.zeros(row_count)
        np.maximum.at(largest, rows[places], np.abs(shares[places]))
        return places[~(np.abs(shares[places]) <= 0.01 * ROUNDING * largest[rows[places]])]

    with restoring(random):
        set_values(random, [0.0] * len(random))
        plain = assemble()
        for one in random:
            values = values_of(one)
            for sources, owners in _colour_groups(form, one, row_count):
                values[sources] = _PROBE
                shares = (assemble() - plain) / _PROBE
                values[sources] = 0
                places = significant(shares)
                yield places, first + owners[rows[places]], shares[places]
            first += len(values)
    places = significant(plain)
    yield places, np.full(len(places), first), plain[places]


def _colour_groups(form: Any, coefficient: Any, row_count: int) -> Iterator[tuple[Indices, Indices]]:
    """The values of one colour, and for each row the one among them that can reach it."""
    if not is_among(coefficient, coefficients_in(form)):
        return
    if not is_function(coefficient):
        for source in range(len(values_of(coefficient))):
            yield np.array([source]), np.full(row_count, source)
        return
    space = form.arguments()[0].ufl_function_space()
    of_cells = _cell_dofs(coefficient.function_space)
    if form.integrals_by_type("interior_facet"):
        of_cells = _cell_neighbours(space.mesh) @ of_cells
    by_row = (_cell_dofs(space).T @ of_cells).tocsr()
    by_value = by_row.T.tocsr()
    colours = _colours(*(part.astype(np.intp) for one in (by_value, by_row) for part in (one.indptr, one.indices)))
    for colour in range(colours.max() + 1):
        sources = np.flatnonzero(colours == colour)
        reach, owners = by_value[sources].tocoo(), np.zeros(row_count, int)
        owners[reach.col] = sources[reach.row]
        yield sources, owners


def _cell_dofs(space: Any) -> Any:
    nodes, block = space.dofmap.list, space.dofmap.bs
    dofs = (block * nodes[..., None] + np.arange(block)).reshape(len(nodes), -1)
    size = space.dofmap.index_map.size_local * space.dofmap.index_map_bs
    starts = np.arange(0, dofs.size + 1, dofs.shape[1])
    return sparse.csr_array((np.ones(dofs.size), dofs.ravel(), starts), shape=(len(nodes), size))


def _cell_neighbours(mesh: Any) -> Any:
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim, dim - 1)
    links = mesh.topology.connectivity(dim, dim - 1)
    facets = sparse.csr_array((np.ones(len(links.array)), links.array, links.offsets))
    return facets @ facets.T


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
