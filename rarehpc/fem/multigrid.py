"""Multigrid-preconditioned conjugate gradients for the five-point system of div(k grad psi) = 0.

psi is 0 at the bottom of the unit square, 1 at the top and free on the sides. LANES samples are solved
at once. Every array has shape (rows, LANES) and holds all grids of the hierarchy one after another.
On a grid of n x n squares, node (i, j) is row `first + j * (n + 2) + i`: one spare column between grid
lines, with conductance 0, lets the free sides use the interior stencil. `east[k]` and `north[k]` are
the conductances of the edges that leave node k in those directions.
"""

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.fem.compiling import kernel
from rarehpc.fem.lanes import LANES, load, splat, store

ARRAYS = 8
_RED, _BLACK = 0, 1  # the parity of i + j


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
def _invert_diagonal(east: Floats, north: Floats, inverse: Floats, n: int, first: int) -> None:
    width = n + 2
    for j in range(1, n):
        for k in range(first + j * width, first + j * width + n + 1):
            diagonal = load(east, k) + load(east, k - 1) + load(north, k) + load(north, k - width)
            store(inverse, k, splat(1.0) / diagonal)


@kernel
def _pull(east: Floats, north: Floats, z: Floats, k: int, width: int):  # type: ignore[no-untyped-def]
    """Minus the off-diagonal part of the matrix times z, at node k."""
    sideways = load(east, k) * load(z, k + 1) + load(east, k - 1) * load(z, k - 1)
    return sideways + (load(north, k) * load(z, k + width) + load(north, k - width) * load(z, k - width))


@kernel
def _relax(
    east: Floats, north: Floats, inverse: Floats, r: Floats, z: Floats, n: int, first: int, j: int, colour: int
) -> None:
    """Gauss-Seidel on the nodes of one colour in grid line j."""
    if 0 < j < n:
        line = first + j * (n + 2)
        for k in range(line + (j + colour) % 2, line + n + 1, 2):
            store(z, k, (load(r, k) + _pull(east, north, z, k, n + 2)) * load(inverse, k))


@kernel
def _descend(
    east: Floats, north: Floats, inverse: Floats, r: Floats, z: Floats, n: int, first: int, coarse_first: int
) -> None:
    """Smooth from z = 0, red then black, and restrict the residual, which is left on red nodes only.

    The stages trail each other by a grid line, so that the grid passes through the cache once.
    """
    width, m = n + 2, n // 2
    for j in range(1, n + 2):
        if j < n:
            for k in range(first + j * width + j % 2, first + j * width + n + 1, 2):
                store(z, k, load(r, k) * load(inverse, k))
        _relax(east, north, inverse, r, z, n, first, j - 1, _BLACK)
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
def _ascend(
    east: Floats, north: Floats, inverse: Floats, r: Floats, z: Floats, n: int, first: int, coarse_first: int
) -> None:
    """Add the bilinear coarse correction on red nodes, then smooth black and red: `_descend` transposed."""
    width, m = n + 2, n // 2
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
        _relax(east, north, inverse, r, z, n, first, j - 1, _BLACK)
        _relax(east, north, inverse, r, z, n, first, j - 2, _RED)


@kernel
def _v_cycle(work: Floats, sizes: Indices, firsts: Indices) -> None:
    east, north, inverse, r, z = work[0], work[1], work[2], work[3], work[4]
    last = len(sizes) - 1
    for grid in range(last + 1):
        _descend(east, north, inverse, r, z, sizes[grid], firsts[grid], firsts[grid + 1] if grid < last else -1)
    for grid in range(last, -1, -1):
        _ascend(east, north, inverse, r, z, sizes[grid], firsts[grid], firsts[grid + 1] if grid < last else -1)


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
def _conjugate_gradients(work: Floats, sizes: Indices, firsts: Indices, tolerance: float, limit: int) -> Floats:
    """Solve for x in every lane. Returns the energies, NaN for a lane that did not converge."""
    east, north, r, z, x, p, q = work[0], work[1], work[3], work[4], work[5], work[6], work[7]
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
        _v_cycle(work, sizes, firsts)
        total = splat(0.0)
        for k in range(start, stop):
            total += load(r, k) * load(z, k)
        store(error, 0, total)  # about the error's squared energy norm
        for lane in range(LANES):
            converged[lane] |= error[lane] <= tolerance**2 * energy[lane]
            beta[lane] = 0.0 if converged[lane] else error[lane] / previous[lane]
            previous[lane] = error[lane]
        if converged.all():
            break

        factor, total = load(beta, 0), splat(0.0)
        for k in range(start, start + width):
            store(p, k, load(z, k) + factor * load(p, k))
        for k in range(start, stop):
            # p is updated one grid line ahead of the product that reads it.
            store(p, k + width, load(z, k + width) + factor * load(p, k + width))
            inflow = _inflow(east, north, p, k, width)
            store(q, k, inflow)
            total += inflow * load(p, k)
        store(curvature, 0, total)
        for lane in range(LANES):
            # A converged lane stands still, so that its neighbours cannot change its result.
            alpha[lane] = 0.0 if converged[lane] else -error[lane] / curvature[lane]
            energy[lane] -= alpha[lane] * error[lane]
        factor = load(alpha, 0)
        for k in range(start, stop):
            store(x, k, load(x, k) + factor * load(p, k))
            store(r, k, load(r, k) + factor * load(q, k))

    _energy(east, north, x, n, first, energy)
    for lane in range(LANES):
        if not converged[lane]:
            energy[lane] = np.nan
    return energy


@kernel
def solve_batch(
    permeability: Floats, psi: Floats, work: Floats, sizes: Indices, firsts: Indices, tolerance: float, limit: int
) -> None:
    """Fill psi with each sample's solution divided by its energy, or with NaN if it did not converge.

    `work`, of shape (ARRAYS, firsts[-1], LANES), starts as zeros and can be used again after a call
    that gave no NaN.
    """
    east, north, inverse, x = work[0], work[1], work[2], work[5]
    n, first = sizes[0], firsts[0]
    for start in range(0, len(psi), LANES):
        _set_conductances(permeability[start : start + LANES], east, north, n, first)
        for grid in range(len(sizes)):
            if grid > 0:
                _coarsen(east, north, sizes[grid - 1], firsts[grid - 1], firsts[grid])
            _invert_diagonal(east, north, inverse, sizes[grid], firsts[grid])
        energy = _conjugate_gradients(work, sizes, firsts, tolerance, limit)
        for j in range(n + 1):
            for lane in range(min(LANES, len(psi) - start)):
                scale = 1.0 / energy[lane]
                for i in range(n + 1):
                    psi[start + lane, j, i] = x[first + j * (n + 2) + i, lane] * scale
