"""A regression of each component of g, fitted again as solves come in."""

from dataclasses import dataclass

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.surrogates.features import FeatureRows, Features
from rarehpc.surrogates.gaussian_process import GaussianProcess
from rarehpc.surrogates.tuning import Tuning
from rarehpc.surrogates.warp import Warp

_MOST_SEPARATE = 8  # components that each get a kernel of their own; more than these share one
_FIRST_STEPS, _LATER_STEPS = 30, 20
_LARGEST = 1e30  # units, so that squares do not overflow
_FRESH_START = 1.8  # the growth in solves after which the old settings may have become a trap


@dataclass(frozen=True)
class Prediction:
    """On the warped scale, with a column for each component."""

    means: Floats
    deviations: Floats


@dataclass(frozen=True)
class _Part:
    columns: Indices
    warps: list[Warp]
    process: GaussianProcess


class Regression:
    """With `is_warped` it regresses a warp of the values, which keeps their signs; otherwise the values as they are."""

    def __init__(self, is_warped: bool = True) -> None:
        self._is_warped = is_warped
        self._parts: list[_Part] = []
        self._settings: dict[int, Floats] = {}
        self._units = np.empty(0)
        self._size_at_fresh_start = 0

    def fit(self, features: Features, points: FeatureRows, values: Floats, most_for_tuning: int) -> None:
        """Rows come in the order of their importance, since only the first ones choose the settings."""
        count = values.shape[1]
        if len(self._units) != count:  # once, since later solves crowd around zero
            self._units = _typical_sizes(values)
        # An infinite g says only its sign, so it counts as a typical value of that sign.
        values = np.where(np.isfinite(values), values, np.sign(values) * self._units)
        values = np.clip(values / self._units, -_LARGEST, _LARGEST) * self._units
        groups = [np.arange(count)] if count > _MOST_SEPARATE else list(np.arange(count)[:, None])
        is_fresh = len(points) >= _FRESH_START * self._size_at_fresh_start
        if is_fresh:
            self._size_at_fresh_start = len(points)
        self._parts = [
            self._fit_part(columns, features, points, values[:, columns], most_for_tuning, is_fresh)
            for columns in groups
        ]

    @property
    def _scales(self) -> Floats | float:
        return 1.0 if self._is_warped else self._units

    def warped(self, values: Floats) -> Floats:
        result = np.empty(values.shape)
        for part in self._parts:
            for column, warp in zip(part.columns, part.warps, strict=True):
                finite = np.isfinite(values[:, column])
                result[:, column] = np.where(finite, warp(np.where(finite, values[:, column], 0)), values[:, column])
        return result

    def errors(self, values: Floats, means: Floats) -> Floats:
        return self.warped(values) - means

    def unwarped(self, warped: Floats) -> Floats:
        warps = [warp for part in self._parts for warp in part.warps]
        return np.column_stack([warp.inverse(column) for warp, column in zip(warps, warped.T, strict=True)])

    def predict(self, points: FeatureRows) -> Prediction:
        return self._joined([part.process.predict(points) for part in self._parts])

    @property
    def noises(self) -> Floats:
        return np.concatenate([part.process.noises for part in self._parts]) * self._scales

    def left_out(self) -> Prediction:
        """Of each of its own solves, from all the others."""
        return self._joined([part.process.left_out() for part in self._parts])

    def _joined(self, parts: list[tuple[Floats, Floats]]) -> Prediction:
        means, deviations = (np.concatenate(columns, axis=1) * self._scales for columns in zip(*parts, strict=True))
        return Prediction(means, deviations)

    def correlations(self, points: FeatureRows, components: Indices) -> Floats:
        """Of the errors in one given component at each point. Those of different kernels count as unrelated."""
        result = np.zeros((len(points), len(points)))
        for part in self._parts:
            rows = np.flatnonzero(np.isin(components, part.columns))
            if len(rows):
                result[np.ix_(rows, rows)] = part.process.correlations(points[rows])
        return result

    def _fit_part(
        self, columns: Indices, features: Features, points: FeatureRows, values: Floats, most: int, is_fresh: bool
    ) -> _Part:
        is_warped = self._is_warped and len(columns) == 1
        tuning = Tuning(features, points[:most], values[:most], self._units[columns], is_warped)
        guess, old = tuning.first_guess(), self._settings.get(columns[0])
        attempts = []
        if old is not None and len(old) == len(guess):
            attempts.append(tuning.improve(tuning.with_ridges(tuning.with_best_warp(old)), _LATER_STEPS))
        if is_fresh or not attempts:
            attempts.append(tuning.improve(tuning.with_best_warp(guess), _FIRST_STEPS))
            attempts.append(tuning.improve(tuning.with_ridges(attempts[-1][1]), _LATER_STEPS))
        settings = self._settings[columns[0]] = min(attempts, key=lambda attempt: attempt[0])[1]
        warps = tuning.warps(settings)
        targets = np.column_stack([warp(column) for warp, column in zip(warps, values.T, strict=True)])
        return _Part(columns, warps, GaussianProcess(tuning.kernel(settings), points, targets))


def _typical_sizes(values: Floats) -> Floats:
    sizes = np.where(np.isfinite(values), np.abs(values), 0)
    return np.array([np.median(column[column > 0]) if column.any() else 1.0 for column in sizes.T])
