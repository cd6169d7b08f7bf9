"""A quick stand-in for the map to physical inputs, which a regression needs at millions of points."""

from collections.abc import Callable

import numpy as np

from rarehpc.arrays import Floats

_REACH, _STEP = 12.0, 2.0**-8
_MOST_INPUTS = 600
_TOLERANCE = 1e-4


def tabulated(to_physical: Callable[[Floats], Floats], dim: int) -> Callable[[Floats], Floats]:
    """By interpolation if each input depends on its own variable alone; otherwise the map itself."""
    probes = 2 * np.random.default_rng(0).standard_normal((32, dim))
    with np.errstate(all="ignore"):
        exact = to_physical(probes)
    if dim > _MOST_INPUTS or np.sum(np.ptp(exact, axis=0) > 0) != dim:
        return to_physical
    varying = np.flatnonzero(np.ptp(exact, axis=0) > 0)
    scores = np.arange(-_REACH, _REACH + 2 * _STEP, _STEP)
    with np.errstate(all="ignore"):
        table = to_physical(np.tile(scores[:, None], dim))[:, varying].T.ravel()
    starts = len(scores) * np.arange(dim)

    def interpolate(points: Floats) -> Floats:
        places = (np.clip(points, -_REACH, _REACH) + _REACH) / _STEP
        below = places.astype(int)
        lower = table[below + starts]
        values = np.tile(exact[0], (len(points), 1))
        values[:, varying] = lower + (places - below) * (table[below + (starts + 1)] - lower)
        return values

    with np.errstate(all="ignore"):
        is_close = np.abs(interpolate(probes) - exact) <= _TOLERANCE * (np.abs(exact - exact[0]) + exact.std(axis=0))
    return interpolate if is_close[:, varying].all() else to_physical
