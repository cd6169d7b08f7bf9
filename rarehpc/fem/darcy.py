"""Darcy flow through the unit square, for batches of permeability fields."""

import threading

import numpy as np
from numpy.typing import ArrayLike

from rarehpc.arrays import Floats
from rarehpc.errors import InputError, ModelError
from rarehpc.fem.multigrid import hierarchy, new_work, solve_batch

_TOLERANCE = 1e-10  # relative, in the energy norm; far below 1e-6 because Euler tracking is discontinuous
_per_thread = threading.local()


def solve_darcy(permeability: ArrayLike) -> Floats:
    """The RT0/DG0 flow for pressure 1 on the left, 0 on the right, and no flow through top and bottom.

    The mesh has n x n squares, each cut from lower left to upper right. `permeability[s, t, j, i]`
    belongs to sample s and the lower (t = 0) or upper (t = 1) triangle of the square in row j from the
    bottom and column i from the left. It is fastest when n is a power of two.

    Returns the P1 stream function `psi[s, j, i]` at the nodes. The velocity is (dpsi/dy, -dpsi/dx), and
    `psi[s, -1, 0]` is the total flow. This is the divergence-free reduction of Ullmann and Papaioannou,
    "Multilevel estimation of rare events", section 6.
    """
    a = np.ascontiguousarray(permeability, dtype=float)
    if a.ndim != 4 or a.shape[1] != 2 or a.shape[2] != a.shape[3] or a.shape[2] < 2:
        raise InputError(f"permeability has shape {a.shape}. It needs (samples, 2, n, n) with n >= 2.")
    if a.size and not 0 < a.min() <= a.max() < np.inf:
        raise InputError("permeability must be positive and finite on every triangle.")
    n = a.shape[2]
    sizes, firsts = hierarchy(n)
    spaces = _per_thread.__dict__.setdefault("spaces", {})
    work = spaces.pop(n) if n in spaces else new_work(int(firsts[-1]))
    psi = np.empty((len(a), n + 1, n + 1))
    solve_batch(a, psi, work, sizes, firsts, _TOLERANCE, 1000 + 20 * n)
    failed = ~np.isfinite(psi[:, -1, 0])
    if failed.any():
        worst = a[failed.argmax()]
        raise ModelError(
            f"The Darcy solver did not converge for a permeability from {worst.min():.3g} to "
            f"{worst.max():.3g}. Reduce the contrast, or use the direct solver of MixedDarcy."
        )
    spaces[n] = work  # kept, since fresh pages cost about as much as an iteration
    return psi
