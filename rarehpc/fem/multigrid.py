"""Multigrid-preconditioned conjugate gradients for div(k grad psi) = 0 on the grids of grids.py.

psi is 0 at the bottom of the unit square, 1 at the top and free on the sides. A red node has only black neighbours, so
the red ones are eliminated, and conjugate gradients run on the black alone, in double precision. The V-cycle only
steers the search, so it is in single precision. It smooths by Gauss-Seidel, red then black on the way down, and back.
"""

from typing import NamedTuple

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.fem.compiling import kernel
from rarehpc.fem.grids import (
    Colour,
    Grid,
    Matrix,
    colours,
    energy,
    grid_at,
    inflow,
    length_up_to,
    pull,
    set_coarse_edges,
    set_finest_edges,
    set_matrix,
    set_resistances,
    split,
    staggered_zeros,
)
from rarehpc.fem.runs import RUN, double, filled, get, put, put_interleaved, total


class Cycle(NamedTuple):
    """Single precision, for all grids. `natural` has one grid at a time."""

    matrix: Matrix
    r: Floats
    z: Floats
    natural: Floats
    edges: Floats  # east and north of two grids, in natural order


class Search(NamedTuple):
    """Double precision, for the finest grid. q is minus the matrix times p."""

    matrix: Matrix
    x: Floats
    r: Floats
    p: Floats
    q: Floats
    halves: Floats
    edges: Floats


def new_work(grids: Indices) -> tuple[Search, Cycle]:
    finest, every = length_up_to(grids[0]), length_up_to(grids[-1])
    doubles = [(finest, np.float64)] * 7 + [(2 * finest, np.float64)] * 2
    *search, halves, edges, east, north, inverse, r, z, natural, coarse_edges = staggered_zeros(
        [*doubles, *[(every, np.float32)] * 6, (4 * finest, np.float32)]
    )
    return (
        Search(Matrix(*search[:3]), search[3], search[4], search[5], search[6], halves, edges.reshape(2, -1)),
        Cycle(Matrix(east, north, inverse), r, z, natural, coarse_edges.reshape(4, -1)),
    )


@kernel
def _set_matrices(search: Search, cycle: Cycle, grids: Indices) -> None:
    fine = grid_at(grids, 0)
    set_finest_edges(search.halves, fine, search.edges[0], search.edges[1])
    set_matrix(search.edges[0], search.edges[1], fine, search.matrix)
    for k in range(fine.red, fine.black + fine.count, RUN):
        put(cycle.matrix.east, k, get(search.matrix.east, k))
        put(cycle.matrix.north, k, get(search.matrix.north, k))
        put(cycle.matrix.inverse, k, get(search.matrix.inverse, k))
    for number in range(1, len(grids)):
        grid, new = grid_at(grids, number), 2 * (number % 2)
        east, north = cycle.edges[new], cycle.edges[new + 1]
        if number == 1:
            set_coarse_edges(search.edges[0], search.edges[1], fine, grid, east, north)
        else:
            set_coarse_edges(cycle.edges[2 - new], cycle.edges[3 - new], fine, grid, east, north)
        set_matrix(east, north, grid, cycle.matrix)
        fine = grid


@kernel
def _relax(cycle: Cycle, colour: Colour) -> None:
    matrix, r, z = cycle.matrix, cycle.r, cycle.z
    for k in range(colour.start, colour.stop, RUN):
        put(z, k, (get(r, k) + pull(matrix, z, k, colour)) * get(matrix.inverse, k))


@kernel
def _restrict(cycle: Cycle, grid: Grid, coarse: Grid) -> None:
    """After the black sweep, only red nodes have a residual. It takes the place of their z, which is easy to remake.

    They are the coarse grid's nodes and the centres of its squares. Those of grid line 2 j follow each other from
    j * width on, and then come those of the line above.
    """
    matrix, z, natural, half = cycle.matrix, cycle.z, cycle.natural, grid.width // 2
    red, _ = colours(grid)
    for k in range(red.start, red.stop, RUN):
        put(z, k, pull(matrix, z, k, red))
    for j in range(1, coarse.n):
        line, first = j * coarse.width, grid.red + j * grid.width
        for i in range(0, coarse.n, RUN):
            k = first + i
            centres = (get(z, k + half) + get(z, k + half + 1)) + (get(z, k - half) + get(z, k - half - 1))
            put(natural, line + i, get(z, k) + 0.25 * centres)
        last = first + coarse.n
        natural[line] = z[first] + 0.25 * (z[first + half + 1] + z[first - half])
        natural[line + coarse.n] = z[last] + 0.25 * (z[last + half] + z[last - half - 1])
    split(natural, coarse, cycle.r)


@kernel
def _prolong(cycle: Cycle, grid: Grid, coarse: Grid) -> None:
    """`_restrict` transposed: the red z becomes the bilinear interpolation of the coarse grid's."""
    z, natural, up = cycle.z, cycle.natural, coarse.width
    for k in range(0, coarse.count, RUN):
        put_interleaved(natural, 2 * k, get(z, coarse.red + k), get(z, coarse.black + k))
    for j in range(coarse.n):
        line, first = j * up, grid.red + j * grid.width
        for i in range(0, coarse.n, RUN):
            put(z, first + i, get(natural, line + i))
        z[first + coarse.n] = natural[line + coarse.n]
        for i in range(0, coarse.n, RUN):
            k = line + i
            corners = (get(natural, k) + get(natural, k + 1)) + (get(natural, k + up) + get(natural, k + up + 1))
            put(z, first + coarse.n + 1 + i, 0.25 * corners)
    for k in range(grid.red + coarse.n * grid.width, grid.red + grid.count, RUN):
        put(z, k, filled(0.0))


@kernel
def _correct_reds(cycle: Cycle, grids: Indices) -> None:
    """The V-cycle between the finest grid's two black sweeps."""
    r, z, inverse, last = cycle.r, cycle.z, cycle.matrix.inverse, len(grids) - 1
    for number in range(1, last + 1):
        grid = grid_at(grids, number)
        _restrict(cycle, grid_at(grids, number - 1), grid)
        red, black = colours(grid)
        for k in range(red.start, red.stop, RUN):
            put(z, k, get(r, k) * get(inverse, k))
        _relax(cycle, black)
    red, _ = colours(grid_at(grids, last))
    _relax(cycle, red)
    for number in range(last - 1, -1, -1):
        grid = grid_at(grids, number)
        _prolong(cycle, grid, grid_at(grids, number + 1))
        if number > 0:
            red, black = colours(grid)
            for k in range(red.start, red.stop, RUN):
                put(z, k, get(z, k) + get(r, k) * get(inverse, k))
            _relax(cycle, black)
            _relax(cycle, red)


@kernel
def _precondition(search: Search, cycle: Cycle, grids: Indices, alpha: float) -> float:
    """Take the step `alpha` in r, and set the black z from it. Returns r . z, about the error's squared energy norm."""
    matrix, r, z = cycle.matrix, cycle.r, cycle.z
    _, black = colours(grid_at(grids, 0))
    for k in range(black.start, black.stop, RUN):
        residual = get(search.r, k) + alpha * get(search.q, k)
        put(search.r, k, residual)
        put(r, k, residual)
        put(z, k, get(r, k) * get(matrix.inverse, k))
    _correct_reds(cycle, grids)
    products = filled(0.0)
    for k in range(black.start, black.stop, RUN):
        new = (get(r, k) + pull(matrix, z, k, black)) * get(matrix.inverse, k)
        put(z, k, new)
        products += double(get(r, k)) * double(new)
    return total(products)


@kernel
def _turn(search: Search, z: Floats, grid: Grid, alpha: float, beta: float) -> float:
    """Take the step `alpha` in x, and make the next p and q. Returns p . matrix . p.

    The three stages trail each other by a grid line, so that the grid passes through the cache once.
    """
    matrix, x, p, half = search.matrix, search.x, search.p, grid.width // 2
    red, black = colours(grid)
    lag, products = (half // RUN + 1) * RUN, filled(0.0)
    for lead in range(0, grid.count + 2 * lag, RUN):
        if lead < grid.count:
            k = black.start + lead
            put(x, k, get(x, k) + alpha * get(p, k))
            put(p, k, double(get(z, k)) + beta * get(p, k))
        if 0 <= lead - lag < grid.count:
            k = red.start + lead - lag
            put(p, k, pull(matrix, p, k, red) * get(matrix.inverse, k))
        if lead >= 2 * lag:
            k = black.start + lead - 2 * lag
            flow = inflow(matrix, p, k, black)
            put(search.q, k, flow)
            products += flow * get(p, k)
    return -total(products)


@kernel
def _complete(search: Search, grid: Grid) -> float:
    """Set the red x from the black. Returns the energy."""
    matrix, x = search.matrix, search.x
    red, _ = colours(grid)
    for k in range(red.start, red.stop, RUN):
        put(x, k, pull(matrix, x, k, red) * get(matrix.inverse, k))
    x[grid.red + (grid.n * grid.width + 1) // 2 : grid.red + grid.count] = 1.0
    return total(energy(matrix, x, grid))


@kernel
def _conjugate_gradients(search: Search, cycle: Cycle, grids: Indices, tolerance: float, limit: int) -> int:
    """Solve for the black x. Returns the V-cycles that it took, or 0 if it did not converge."""
    grid, x = grid_at(grids, 0), search.x
    _, black = colours(grid)
    for j in range(grid.n + 1):
        for k in range(grid.black + j * grid.width // 2, grid.black + (j + 1) * grid.width // 2, RUN):
            put(x, k, filled(j / grid.n))
    size = _complete(search, grid)
    for k in range(black.start, black.stop, RUN):
        put(search.r, k, inflow(search.matrix, x, k, black))
        put(search.p, k, filled(0.0))
        put(search.q, k, filled(0.0))

    alpha, previous = 0.0, np.inf
    for cycles in range(1, limit + 1):
        error = _precondition(search, cycle, grids, alpha)
        if not abs(error) > tolerance**2 * size:
            for k in range(black.start, black.stop, RUN):
                put(x, k, get(x, k) + alpha * get(search.p, k))
            return cycles if abs(error) <= tolerance**2 * size else 0
        alpha = error / _turn(search, cycle.z, grid, alpha, error / previous)
        size, previous = size - alpha * error, error
    return 0


@kernel
def solve_batch(
    fields: Floats,
    is_logarithm: bool,
    psi: Floats,
    search: Search,
    cycle: Cycle,
    grids: Indices,
    tolerance: float,
    limit: int,
) -> Indices:
    """Fill psi with each sample's solution over its energy. Returns their V-cycles, with 0 from the first that fails.

    The work arrays can be used again unless one has failed.
    """
    grid, cycles = grid_at(grids, 0), np.zeros(len(psi), np.intp)
    natural = search.edges[0]
    for sample in range(len(psi)):
        # Single precision has little range to spare for the permeability's unit.
        scale = np.exp(fields[sample, 0]) if is_logarithm else fields[sample, 0]
        set_resistances(fields[sample], is_logarithm, scale, search.halves)
        _set_matrices(search, cycle, grids)
        cycles[sample] = _conjugate_gradients(search, cycle, grids, tolerance, limit)
        if not cycles[sample]:
            break
        factor = scale / _complete(search, grid)
        for k in range(0, grid.count, RUN):
            put_interleaved(
                natural, 2 * k, factor * get(search.x, grid.red + k), factor * get(search.x, grid.black + k)
            )
        for j in range(grid.n + 1):
            line, solved = psi[sample, j], natural[j * grid.width :]
            for i in range(grid.n + 1):
                line[i] = solved[i]
    return cycles
