"""The grids of the Darcy solver, and the five-point matrix of div(k grad psi) on each.

On a grid of n x n squares, node (i, j) has the *natural* number j * width + i. The width is odd, so even numbers are
the red nodes of a chessboard and odd ones the black. Each colour has a stretch of its own in the arrays, with zeros
around it, which makes a sweep over one colour a single loop with fixed offsets. `east[k]` and `north[k]` are the
conductances of the edges that leave node k in those directions. `inverse[k]` is that of the diagonal, or 0 where psi is
given: along the bottom and the top.
"""

from typing import NamedTuple

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.fem.compiling import kernel
from rarehpc.fem.runs import RUN, exp, filled, get, get_alternate, inverse_or_zero, put

_CACHE_LINE, _PAGE = 64, 4096
_STAGGER = 5 * _CACHE_LINE


class Grid(NamedTuple):
    n: int
    width: int
    red: int  # where that colour starts
    black: int
    count: int  # type: ignore[assignment]  # of either colour, at most


class Colour(NamedTuple):
    """The nodes from `start` to `stop`. All neighbours of node k have the other colour."""

    start: int
    stop: int
    east: int  # its eastern neighbour is node k + east, and so on
    west: int
    north: int
    south: int


class Matrix(NamedTuple):
    east: Floats
    north: Floats
    inverse: Floats


def hierarchy(cells: int) -> Indices:
    """A row with the fields of each Grid, finest first."""
    sizes = [cells]
    while sizes[-1] % 2 == 0 and sizes[-1] > 2:
        sizes.append(sizes[-1] // 2)
    rows, end = [], 0
    for n in sizes:
        width = n + 1 + n % 2
        count, gap = _in_runs(((n + 1) * width + 1) // 2), _in_runs(width) + RUN
        rows.append((n, width, end + gap, end + 2 * gap + count, count))
        end += 3 * gap + 2 * count
    return np.array(rows)


def length_up_to(grid: Indices) -> int:
    """Of an array that holds this grid and the finer ones."""
    _, width, _, black, count = grid
    return int(black + count + _in_runs(width) + 2 * RUN)


def _in_runs(count: int) -> int:
    return -(-count // RUN) * RUN


def staggered_zeros(layout: list[tuple[int, type]]) -> list[Floats]:
    """Each starts on a cache line, at another place in its page, or the same index would share one set of the cache."""
    arrays: list[Floats] = []
    for number, (length, dtype) in enumerate(layout):
        size = length * np.dtype(dtype).itemsize
        padded = np.zeros(size + _PAGE, np.uint8)
        start = (number * _STAGGER - padded.ctypes.data) % _PAGE
        arrays.append(padded[start : start + size].view(dtype))
    return arrays


@kernel
def grid_at(grids: Indices, number: int) -> Grid:
    return Grid(grids[number, 0], grids[number, 1], grids[number, 2], grids[number, 3], grids[number, 4])


@kernel
def colours(grid: Grid) -> tuple[Colour, Colour]:
    """The red nodes and the black. The first red node has the first black one to its east, and that the second red."""
    return _colour(grid, grid.red, grid.black), _colour(grid, grid.black, grid.red + 1)


@kernel
def _colour(grid: Grid, start: int, east_of_start: int) -> Colour:
    east, half = east_of_start - start, grid.width // 2
    return Colour(start, start + grid.count, east, east - 1, east + half, east - half - 1)


@kernel
def set_resistances(given: Floats, is_logarithm: bool, scale: float, halves: Floats) -> None:
    """Half of scale / permeability on each triangle, which is what P1 elements give to each of its two legs."""
    for k in range(len(given) - len(given) % RUN, len(given)):
        halves[k] = 0.5 * scale / (np.exp(given[k]) if is_logarithm else given[k])
    for k in range(0, len(given) - RUN + 1, RUN):
        if is_logarithm:
            put(halves, k, (0.5 * scale) * exp(-1.0 * get(given, k)))
        else:
            put(halves, k, (0.5 * scale) / get(given, k))


@kernel
def set_finest_edges(halves: Floats, grid: Grid, east: Floats, north: Floats) -> None:
    """In natural order. A run that passes the end of a grid line is overwritten with the next."""
    n, width = grid.n, grid.width
    for j in range(n):
        lower, upper, line = j * n, (n + j) * n, j * width
        for i in range(0, n, RUN):
            put(east, line + i, get(halves, lower + i) + get(halves, upper - n + i))
            put(north, line + 1 + i, get(halves, lower + i) + get(halves, upper + 1 + i))
        north[line], north[line + n] = halves[upper], halves[lower + n - 1]
        _close_line(east, north, line, grid)
    _close_grid(east, north, grid)


@kernel
def set_coarse_edges(east: Floats, north: Floats, fine: Grid, grid: Grid, new_east: Floats, new_north: Floats) -> None:
    """In natural order: two halves in series, each the fine edge in parallel with half of both its neighbours."""
    n, up = grid.n, fine.width
    for j in range(n):
        line, k = j * grid.width, 2 * j * up
        for i in range(0, n, RUN):
            put(new_north, line + 1 + i, _in_series(north, k + 2 + 2 * i, up, 1))
            if j > 0:
                put(new_east, line + i, _in_series(east, k + 2 * i, 1, up))
        new_north[line] = 1 / (1 / _at_side(north, k, 1) + 1 / _at_side(north, k + up, 1))
        new_north[line + n] = 1 / (1 / _at_side(north, k + 2 * n, -1) + 1 / _at_side(north, k + 2 * n + up, -1))
        _close_line(new_east, new_north, line, grid)
    _close_grid(new_east, new_north, grid)


@kernel
def _in_series(edges: Floats, k: int, along: int, across: int):  # type: ignore[no-untyped-def]
    start = get_alternate(edges, k) + 0.5 * (get_alternate(edges, k - across) + get_alternate(edges, k + across))
    k += along
    end = get_alternate(edges, k) + 0.5 * (get_alternate(edges, k - across) + get_alternate(edges, k + across))
    return start * end / (start + end)


@kernel
def _at_side(edges: Floats, k: int, inwards: int) -> float:
    return edges[k] + 0.5 * edges[k + inwards]


@kernel
def _close_line(east: Floats, north: Floats, line: int, grid: Grid) -> None:
    east[line + grid.n] = east[line + grid.width - 1] = 0.0
    if grid.width > grid.n + 1:
        north[line + grid.width - 1] = 0.0


@kernel
def _close_grid(east: Floats, north: Floats, grid: Grid) -> None:
    """Edges along the bottom and the top join nodes of equal psi, so they count for nothing."""
    east[: grid.width] = 0.0
    east[grid.n * grid.width : 2 * grid.count + RUN] = 0.0
    north[grid.n * grid.width : 2 * grid.count + RUN] = 0.0


@kernel
def set_matrix(east: Floats, north: Floats, grid: Grid, matrix: Matrix) -> None:
    """From edges in natural order."""
    split(east, grid, matrix.east)
    split(north, grid, matrix.north)
    east, north, inverse = matrix
    for is_black, colour in enumerate(colours(grid)):
        for k in range(colour.start, colour.stop, RUN):
            sideways = get(east, k) + get(east, k + colour.west)
            put(inverse, k, inverse_or_zero(sideways + (get(north, k) + get(north, k + colour.south))))
        inverse[colour.start : colour.start + grid.width // 2 + 1 - is_black] = 0.0
        inverse[colour.start + (grid.n * grid.width + 1 - is_black) // 2 : colour.stop] = 0.0


@kernel
def split(natural: Floats, grid: Grid, coloured: Floats) -> None:
    for k in range(0, grid.count, RUN):
        put(coloured, grid.red + k, get_alternate(natural, 2 * k))
        put(coloured, grid.black + k, get_alternate(natural, 2 * k + 1))


@kernel
def pull(matrix: Matrix, z: Floats, k: int, colour: Colour):  # type: ignore[no-untyped-def]
    """Minus the off-diagonal part of the matrix times z."""
    west, south = k + colour.west, k + colour.south
    sideways = get(matrix.east, k) * get(z, k + colour.east) + get(matrix.east, west) * get(z, west)
    upright = get(matrix.north, k) * get(z, k + colour.north) + get(matrix.north, south) * get(z, south)
    return sideways + upright


@kernel
def inflow(matrix: Matrix, x: Floats, k: int, colour: Colour):  # type: ignore[no-untyped-def]
    """Minus the matrix times x. Differences first, since they cancel less."""
    west, south, own = k + colour.west, k + colour.south, get(x, k)
    flow = get(matrix.east, k) * (get(x, k + colour.east) - own) + get(matrix.east, west) * (get(x, west) - own)
    flow += get(matrix.north, k) * (get(x, k + colour.north) - own)
    return flow + get(matrix.north, south) * (get(x, south) - own)


@kernel
def energy(matrix: Matrix, x: Floats, grid: Grid):  # type: ignore[no-untyped-def]
    """A run whose total is x . matrix . x."""
    sums = filled(0.0)
    for colour in colours(grid):
        for k in range(colour.start, colour.stop, RUN):
            across, up = get(x, k + colour.east) - get(x, k), get(x, k + colour.north) - get(x, k)
            sums += get(matrix.east, k) * across * across + get(matrix.north, k) * up * up
    return sums
