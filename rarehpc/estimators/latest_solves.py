"""What the latest solves with a value say of a point that has none."""

import math

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.model.system import stack_components
from rarehpc.sampling.density import squared_norms

_MOST_SOLVES, _MOST_NUMBERS = 1500, 2**18
_NEIGHBOURS = 10
_FAR_OUT = 1.5  # times as far as standard normal points lie by chance
_LEAST_SHARE = 0.1  # of the low g, for a region to count
_NEAR_SHARE = 0.7  # of the solves, those with g nearest to zero give the slope


class LatestSolves:
    """Of one level, and one kind of answer. Only the variables that are `is_free` may differ between like points."""

    def __init__(self, is_free: np.ndarray) -> None:
        self.is_free = is_free
        self._points, self._rows, self._g = np.empty((0, len(is_free))), np.empty((0, 1)), np.empty(0)

    def __len__(self) -> int:
        return len(self._g)

    def add(self, points: Floats, rows: Floats, g: Floats) -> None:
        most = min(_MOST_SOLVES, 1 + _MOST_NUMBERS // max(points.shape[1], rows.shape[1]))
        new = np.flatnonzero(~np.isnan(g))[-most:]
        if len(new):
            self._points = np.vstack([self._points, points[new, : len(self.is_free)]])[-most:]
            self._rows = stack_components([self._rows, rows[new]])[-most:]
            self._g = np.append(self._g, g[new])[-most:]

    def slopes(self) -> Floats:
        """Orthonormal rows that span the slopes of g in the regions where it is low.

        Where those solves lie gives only rough directions, since a region without values pushes them aside.
        """
        if not len(self):
            return np.empty((0, len(self.is_free)))
        is_low = self._g <= max(np.quantile(self._g, 0.1, method="lower"), 0)
        low = self._points[is_low] * self.is_free
        _, sizes, rough = np.linalg.svd(low, full_matrices=False)
        rough = rough[: max(1, np.sum(sizes > _FAR_OUT * np.sqrt(low.shape).sum()))]
        rough = np.vstack([rough, -rough])
        region = (self._points @ rough.T).argmax(axis=1)
        is_relevant = np.bincount(region[is_low]) >= min(_LEAST_SHARE, 1 / len(rough)) * len(low)
        slopes = [self._slope(region == number, rough[number]) for number in np.flatnonzero(is_relevant)]
        return np.linalg.qr(np.transpose(slopes * self.is_free)).Q.T * self.is_free

    def most_alike(self, points: Floats) -> Floats:
        """For each point, the answer of a near solve that lies as far along the slopes."""
        slopes, norms, chosen = self.slopes(), squared_norms(self._points), []
        for point in points[:, : len(self.is_free)]:
            near = np.argsort(norms - 2 * self._points @ point, kind="stable")[:_NEIGHBOURS]
            chosen.append(near[squared_norms((self._points[near] - point) @ slopes.T).argmin()])
        return self._rows[chosen]

    def _slope(self, is_inside: np.ndarray, rough: Floats) -> Floats:
        """By ridge regression, which stays with the rough direction as far as the solves are too few."""
        rows = np.flatnonzero(is_inside & np.isfinite(self._g))
        rows = rows[np.argsort(np.abs(self._g[rows]), kind="stable")[: math.ceil(_NEAR_SHARE * len(rows))]]
        if len(rows) < 2 or not np.ptp(self._g[rows]):
            return rough
        points, g = self._points[rows], self._g[rows] / np.ptp(self._g[rows])
        points, g = points - points.mean(axis=0), g - g.mean()
        along = points @ rough
        first = rough * (along @ g) / (along @ along + 1)
        left, sizes, right = np.linalg.svd(points, full_matrices=False)
        return first + (g - points @ first) @ left * sizes / (sizes**2 + len(rough) ** 2 / len(rows)) @ right
