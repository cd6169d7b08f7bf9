"""A quick stand-in for the map to physical inputs, which a regression needs at millions of points."""

from collections.abc import Callable

import numpy as np

from rarehpc.arrays import Floats, Indices

_REACH, _STEP = 12.0, 2.0**-8
_MOST_INPUTS = 600
_TOLERANCE = 1e-4


def tabulated(to_physical: Callable[[Floats], Floats], dim: int) -> Callable[[Floats], Floats]:
    """By interpolation if each input depends on one linear score, as in a Gaussian copula; else the map itself."""
    probes = 2 * np.random.default_rng(0).standard_normal((32, dim))
    with np.errstate(all="ignore"):
        exact = to_physical(probes)
    if dim > _MOST_INPUTS or np.sum(np.ptp(exact, axis=0) > 0) != dim:
        return to_physical
    varying = np.flatnonzero(np.ptp(exact, axis=0) > 0)
    mixing, scores = _mixing(to_physical, dim, varying), np.arange(-_REACH, _REACH + 2 * _STEP, _STEP)
    diagonal = np.ones(dim) if mixing is None else np.linalg.lstsq(mixing.T, np.ones(dim))[0]  # of equal scores
    with np.errstate(all="ignore"):
        table = to_physical(np.outer(scores, diagonal))[:, varying].T.ravel()
    starts = len(scores) * np.arange(dim)

    def interpolate(points: Floats) -> Floats:
        places = (np.clip(points if mixing is None else points @ mixing, -_REACH, _REACH) + _REACH) / _STEP
        below = places.astype(int)
        lower = table[below + starts]
        between = lower + (places - below) * (table[below + (starts + 1)] - lower)
        if exact.shape[1] == dim:
            return between
        values = np.tile(exact[0], (len(points), 1))
        values[:, varying] = between
        return values

    with np.errstate(all="ignore"):
        is_close = np.abs(interpolate(probes) - exact) <= _TOLERANCE * (np.abs(exact - exact[0]) + exact.std(axis=0))
    return interpolate if is_close[:, varying].all() else to_physical


def _mixing(to_physical: Callable[[Floats], Floats], dim: int, varying: Indices) -> Floats | None:
    """A column for each input, with the direction in which it changes. None where the inputs are independent."""
    with np.errstate(all="ignore"):
        slopes = (to_physical(_STEP * np.eye(dim)) - to_physical(-_STEP * np.eye(dim)))[:, varying]
        mixing = slopes / np.linalg.norm(slopes, axis=0)
    return mixing if np.isfinite(mixing).all() and np.count_nonzero(mixing) > dim else None
