"""Darcy flow through the unit square, for batches of permeability fields."""

import threading

import numpy as np
from numpy.typing import ArrayLike

from rarehpc.arrays import Floats, Indices
from rarehpc.errors import InputError, ModelError
from rarehpc.fem.grids import hierarchy
from rarehpc.fem.multigrid import new_work, solve_batch

_TOLERANCE = 1e-10  # relative, in the energy norm; far below 1e-6 because Euler tracking is discontinuous
_LARGEST_LOGARITHM = 700.0
_per_thread = threading.local()


def solve_darcy(permeability: ArrayLike, *, is_logarithm: bool = False) -> Floats:
    """The RT0/DG0 flow for pressure 1 on the left, 0 on the right, and no flow through top and bottom.

    The mesh has n x n squares, each cut from lower left to upper right. `permeability[s, t, j, i]`
    belongs to sample s and the lower (t = 0) or upper (t = 1) triangle of the square in row j from the
    bottom and column i from the left. It is fastest when n is a power of two. With `is_logarithm` the array
    holds the logarithms, and the solver takes their exponentials quicker than NumPy does.

    Returns the P1 stream function `psi[s, j, i]` at the nodes. The velocity is (dpsi/dy, -dpsi/dx), and
    `psi[s, -1, 0]` is the total flow. This is the divergence-free reduction of Ullmann and Papaioannou,
    "Multilevel estimation of rare events", section 6.
    """
    return solve_and_count(permeability, is_logarithm)[0]


def solve_and_count(permeability: ArrayLike, is_logarithm: bool) -> tuple[Floats, Indices]:
    """With the V-cycles that each sample took."""
    a = checked_fields(permeability, is_logarithm)
    n = a.shape[2]
    spaces = _per_thread.__dict__.setdefault("spaces", {})
    grids, work = spaces.pop(n) if n in spaces else (grids := hierarchy(n), new_work(grids))
    psi = np.empty((len(a), n + 1, n + 1))
    cycles = solve_batch(a.reshape(len(a), 2 * n * n), bool(is_logarithm), psi, *work, grids, _TOLERANCE, 1000 + 20 * n)
    if not cycles.all():
        worst = np.exp(a[cycles.argmin()]) if is_logarithm else a[cycles.argmin()]
        raise ModelError(
            f"The Darcy solver did not converge for a permeability from {worst.min():.3g} to "
            f"{worst.max():.3g}. Reduce the contrast, or use the direct solver of MixedDarcy."
        )
    spaces[n] = grids, work  # kept, since fresh pages cost more than an iteration
    return psi, cycles


def checked_fields(permeability: ArrayLike, is_logarithm: bool) -> Floats:
    a = np.ascontiguousarray(permeability, dtype=float)
    if a.ndim != 4 or a.shape[1] != 2 or a.shape[2] != a.shape[3] or a.shape[2] < 2:
        raise InputError(f"permeability has shape {a.shape}. It needs (samples, 2, n, n) with n >= 2.")
    low, high = (-_LARGEST_LOGARITHM, _LARGEST_LOGARITHM) if is_logarithm else (0, np.inf)
    if a.size and not low < a.min() <= a.max() < high:
        raise InputError("permeability must be positive and finite on every triangle.")
    return a
