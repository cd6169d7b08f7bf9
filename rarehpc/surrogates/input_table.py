"""A quick stand-in for the map to physical inputs, which a regression needs at millions of points."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from rarehpc.arrays import Floats, Indices

_REACH, _STEP = 12.0, 2.0**-8
_MOST_INPUTS = 600
_TOLERANCE = 1e-4
_NUMBERS_AT_ONCE = 2**22


class SomeInputs:
    """Some `columns` of the physical inputs, as a function of the standard normal `variables` that they depend on."""

    def __init__(self, to_physical: Callable[[Floats], Floats] | None, dim: int, columns: Sequence[int]) -> None:
        self._to_physical, self._dim, self._columns = to_physical or np.copy, dim, list(columns)
        start = np.random.default_rng(0).uniform(-0.5, 0.5, dim)
        self._width = self._to_physical(start[None]).shape[1]
        # Far to both sides, so that a discrete input changes too.
        ends = [self._values(np.where(np.eye(dim, dtype=bool), end, start)) for end in (-8, 8)]
        self.variables = np.flatnonzero((ends[0] != ends[1]).any(axis=1))

    def of_variables(self, points: Floats) -> Floats:
        whole = np.zeros((len(points), self._dim))
        whole[:, self.variables] = points
        return self._values(whole)

    def rows(self, points: Floats) -> Floats:
        """Of all physical inputs, from all variables. The other columns are zero."""
        x = np.zeros((self._width, len(points))).T  # those columns then take no memory
        x[:, self._columns] = self._quick(points[:, self.variables])
        return x

    @cached_property
    def _quick(self) -> Callable[[Floats], Floats]:
        if len(self.variables):
            return tabulated(self.of_variables, len(self.variables))
        constants = self.of_variables(np.empty((1, 0)))
        return lambda _: constants

    def _values(self, points: Floats) -> Floats:
        size = max(_NUMBERS_AT_ONCE // self._width, 1)
        with np.errstate(all="ignore"):
            blocks = (self._to_physical(points[start : start + size]) for start in range(0, len(points), size))
            return np.vstack([block[:, self._columns] for block in blocks])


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
