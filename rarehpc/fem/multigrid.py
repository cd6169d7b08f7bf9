"""Multigrid-preconditioned conjugate gradients for the five-point system of div(k grad psi) = 0.

psi is 0 at the bottom of the unit square, 1 at the top and free on the sides. LANES samples are solved
at once. Every array has shape (rows, LANES) and holds all grids of the hierarchy one after another.
On a grid of n x n squares, node (i, j) is row `first + j * (n + 2) + i`: one spare column between grid
lines, with conductance 0, lets the free sides use the interior stencil. `east[k]` and `north[k]` are
the conductances of the edges that leave node k in those directions.
"""

from typing import NamedTuple

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.fem.compiling import kernel
from rarehpc.fem.lanes import LANES, load, splat, store

_RED, _BLACK = 0, 1  # the parity of i + j
_CACHE_LINE = 64


class Work(NamedTuple):
    """Fine grids are limited by memory traffic, so z and p, which only steer the search, are single precision."""

    east: Floats
    north: Floats
    r: Floats
    x: Floats
    z: Floats
    p: Floats


def new_work(rows: int) -> Work:
    return Work(*(_aligned_zeros(rows, np.dtype(kind)) for kind in "ddddff"))


def _aligned_zeros(rows: int, dtype: np.dtype) -> Floats:
    """Zeros that start on a cache line, so that no SIMD load straddles two."""
    padded = np.zeros(rows * LANES + _CACHE_LINE // dtype.itemsize, dtype)
    start = -padded.ctypes.data % _CACHE_LINE // dtype.itemsize
    return padded[start : start + rows * LANES].reshape(rows, LANES)


def hierarchy(cells: int) -> tuple[Indices, Indices]:
    """The squares per side of each grid, finest first, and each grid's first row, then the row count."""
    sizes = [cells]
    while sizes[-1] % 2 == 0 and sizes[-1] > 2:
        sizes.append(sizes[-1] // 2)
    return np.array(sizes), np.cumsum([1] + [(n + 2) * (n + 2) for n in sizes])


@kernel
def _set_conductances(permeability: Floats, east: Floats, north: Floats, n: int, first: int) -> None:
    """P1 stiffness of k = 1 / permeability: a triangle gives k / 2 to each of its two legs."""
    width = n + 2
    for j in range(n):
        for lane in range(LANES):
            # A short batch repeats its last sample.
            sample = permeability[min(lane, len(permeability) - 1)]
            from_left = 0.0
            for i in range(n):
                k = first + j * width + i
                lower, upper = 0.5 / sample[0, j, i], 0.5 / sample[1, j, i]
                east[k, lane] = lower + (east[k, lane] if j else 0.0)
                east[k + width, lane] = upper
                north[k, lane] = upper + from_left
                from_left = lower
            north[first + j * width + n, lane] = from_left


@kernel
def _coarse_edge(fine: Floats, k: int, along: int, across: int):  # type: ignore[no-untyped-def]
    """Two halves in series, each the fine edge in parallel with half of both its neighbours."""
    half = splat(0.5)
    start = load(fine, k) + half * (load(fine, k - across) + load(fine, k + across))
    k += along
    end = load(fine, k) + half * (load(fine, k - across) + load(fine, k + across))
    return start * end / (start + end)


@kernel
def _coarsen(east: Floats, north: Floats, n: int, first: int, coarse_first: int) -> None:
    width, m = n + 2, n // 2
    for j in range(m):
        for i in range(m + 1):
            k, coarse = first + 2 * (j * width + i), coarse_first + j * (m + 2) + i
            store(north, coarse, _coarse_edge(north, k, width, 1))
            if j > 0 and i < m:
                store(east, coarse, _coarse_edge(east, k, 1, width))


@kernel
def _diagonal(east: Floats, north: Floats, k: int, width: int):  # type: ignore[no-untyped-def]
    """Summed at each use: on fine grids, that is quicker than fetching it from memory."""
    return (load(east, k) + load(east, k - 1)) + (load(north, k) + load(north, k - width))


@kernel
def _pull(east: Floats, north: Floats, z: Floats, k: int, width: int):  # type: ignore[no-untyped-def]
    """Minus the off-diagonal part of the matrix times z, at node k."""
    sideways = load(east, k) * load(z, k + 1) + load(east, k - 1) * load(z, k - 1)
    return sideways + (load(north, k) * load(z, k + width) + load(north, k - width) * load(z, k - width))


@kernel
def _relax(east: Floats, north: Floats, r: Floats, z: Floats, n: int, first: int, j: int, colour: int) -> None:
    """Gauss-Seidel on the nodes of one colour in grid line j."""
    if 0 < j < n:
        line = first + j * (n + 2)
        for k in range(line + (j + colour) % 2, line + n + 1, 2):
            store(z, k, (load(r, k) + _pull(east, north, z, k, n + 2)) / _diagonal(east, north, k, n + 2))


@kernel
def _descend(work: Work, n: int, first: int, coarse_first: int, alpha: Floats) -> None:
    """Smooth from z = 0, red then black, and restrict the residual, which is left on red nodes only.

    The stages trail each other by a grid line, so that the grid passes through the cache once. For the same
    reason, the finest grid's r first takes the pending step `alpha` along p here; on others `alpha` is empty.
    """
    east, north, r, z, p = work.east, work.north, work.r, work.z, work.p
    width, m = n + 2, n // 2
    for j in range(1, n + 2):
        if j < n and len(alpha):
            for k in range(first + j * width, first + j * width + n + 1):
                store(r, k, load(r, k) + load(alpha, 0) * _inflow(east, north, p, k, width))
        if j < n:
            for k in range(first + j * width + j % 2, first + j * width + n + 1, 2):
                store(z, k, load(r, k) / _diagonal(east, north, k, width))
        _relax(east, north, r, z, n, first, j - 1, _BLACK)
        done = j - 2
        if done < 1 or coarse_first < 0:
            continue
        line, coarse = first + done * width, coarse_first + done // 2 * (m + 2)
        if done % 2 == 0:
            for i in range(m + 1):
                store(r, coarse + i, load(r, coarse + i) + _pull(east, north, z, line + 2 * i, width))
        else:
            left = splat(0.0)
            for i in range(m + 1):
                right = _pull(east, north, z, line + 2 * i + 1, width) if i < m else splat(0.0)
                share = splat(0.25) * (left + right)
                store(r, coarse + i, load(r, coarse + i) + share if done > 1 else share)
                store(r, coarse + m + 2 + i, share)
                left = right


@kernel
def _ascend(work: Work, n: int, first: int, coarse_first: int, product: Floats) -> None:
    """Add the bilinear coarse correction on red nodes, then smooth black and red: `_descend` transposed.

    A `product` that is not empty gets r . z.
    """
    east, north, r, z = work.east, work.north, work.r, work.z
    width, m, total = n + 2, n // 2, splat(0.0)
    for j in range(1, n + 2):
        if j < n and coarse_first >= 0:
            line, coarse = first + j * width, coarse_first + j // 2 * (m + 2)
            if j % 2 == 0:
                for i in range(m + 1):
                    store(z, line + 2 * i, load(z, line + 2 * i) + load(z, coarse + i))
            else:
                left = load(z, coarse) + load(z, coarse + m + 2)
                for i in range(1, m + 1):
                    right = load(z, coarse + i) + load(z, coarse + m + 2 + i)
                    store(z, line + 2 * i - 1, load(z, line + 2 * i - 1) + splat(0.25) * (left + right))
                    left = right
        _relax(east, north, r, z, n, first, j - 1, _BLACK)
        _relax(east, north, r, z, n, first, j - 2, _RED)
        if j > 2 and len(product):
            for k in range(first + (j - 2) * width, first + (j - 2) * width + n + 1):
                total += load(r, k) * load(z, k)
    if len(product):
        store(product, 0, total)


@kernel
def _v_cycle(work: Work, sizes: Indices, firsts: Indices, alpha: Floats, product: Floats) -> None:
    last = len(sizes) - 1
    for grid in range(last + 1):
        _descend(work, sizes[grid], firsts[grid], firsts[grid + 1] if grid < last else -1, alpha[LANES * grid :])
    for grid in range(last, -1, -1):
        _ascend(work, sizes[grid], firsts[grid], firsts[grid + 1] if grid < last else -1, product[LANES * grid :])


@kernel
def _inflow(east: Floats, north: Floats, x: Floats, k: int, width: int):  # type: ignore[no-untyped-def]
    """Minus the matrix times x, at node k. Differences first, since they cancel less."""
    own = load(x, k)
    sideways = load(east, k) * (load(x, k + 1) - own) + load(east, k - 1) * (load(x, k - 1) - own)
    upright = load(north, k) * (load(x, k + width) - own) + load(north, k - width) * (load(x, k - width) - own)
    return sideways + upright


@kernel
def _energy(east: Floats, north: Floats, x: Floats, n: int, first: int, out: Floats) -> None:
    total = splat(0.0)
    for k in range(first, first + n * (n + 2)):
        across, up = load(x, k + 1) - load(x, k), load(x, k + n + 2) - load(x, k)
        total += load(east, k) * across * across + load(north, k) * up * up
    store(out, 0, total)


@kernel
def _conjugate_gradients(work: Work, sizes: Indices, firsts: Indices, tolerance: float, limit: int) -> Floats:
    """Solve for x in every lane. Returns the energies, NaN for a lane that did not converge."""
    east, north, r, z, x, p = work.east, work.north, work.r, work.z, work.x, work.p
    n, first = sizes[0], firsts[0]
    width = n + 2
    start, stop = first + width, first + n * width
    for j in range(n + 1):
        for k in range(first + j * width, first + j * width + n + 1):
            store(x, k, splat(j / n))
    for k in range(start, stop):
        store(r, k, _inflow(east, north, x, k, width))
        store(p, k, splat(0.0))

    energy, error, previous = np.empty(LANES), np.empty(LANES), np.ones(LANES)
    curvature, alpha, beta = np.empty(LANES), np.zeros(LANES), np.zeros(LANES)
    converged = np.zeros(LANES, np.bool_)
    _energy(east, north, x, n, first, energy)
    for _ in range(limit):
        _v_cycle(work, sizes, firsts, alpha, error)  # r . z is about the error's squared energy norm
        for lane in range(LANES):
            converged[lane] |= error[lane] <= tolerance**2 * energy[lane]
            beta[lane] = 0.0 if converged[lane] else error[lane] / previous[lane]
            previous[lane] = error[lane]

        # x takes its pending step as p is replaced, one grid line ahead of the product that reads p.
        step, factor, total = load(alpha, 0), load(beta, 0), splat(0.0)
        for line in range(start, stop + width, width):
            for k in range(line, min(line + width, stop)):
                store(x, k, load(x, k) + step * load(p, k))
                store(p, k, load(z, k) + factor * load(p, k))
            for k in range(max(line - width, start), line):
                total += _inflow(east, north, p, k, width) * load(p, k)
        if converged.all():
            break
        store(curvature, 0, total)
        for lane in range(LANES):
            # A converged lane stands still, so that its neighbours cannot change its result.
            alpha[lane] = 0.0 if converged[lane] else -error[lane] / curvature[lane]
            energy[lane] -= alpha[lane] * error[lane]

    _energy(east, north, x, n, first, energy)
    for lane in range(LANES):
        if not converged[lane]:
            energy[lane] = np.nan
    return energy


@kernel
def solve_batch(
    permeability: Floats, psi: Floats, work: Work, sizes: Indices, firsts: Indices, tolerance: float, limit: int
) -> None:
    """Fill psi with each sample's solution divided by its energy, or with NaN if it did not converge.

    `work` can be used again after a call that gave no NaN.
    """
    east, north, x = work.east, work.north, work.x
    n, first = sizes[0], firsts[0]
    for start in range(0, len(psi), LANES):
        _set_conductances(permeability[start : start + LANES], east, north, n, first)
        for grid in range(1, len(sizes)):
            _coarsen(east, north, sizes[grid - 1], firsts[grid - 1], firsts[grid])
        energy = _conjugate_gradients(work, sizes, firsts, tolerance, limit)
        for j in range(n + 1):
            for lane in range(min(LANES, len(psi) - start)):
                scale = 1.0 / energy[lane]
                for i in range(n + 1):
                    psi[start + lane, j, i] = x[first + j * (n + 2) + i, lane] * scale
