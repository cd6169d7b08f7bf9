"""Gaussian process regression of each output of a solver."""

from dataclasses import dataclass

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.surrogates.features import FeatureRows
from rarehpc.surrogates.gaussian_process import GaussianProcess
from rarehpc.surrogates.model import Data, Model, Prediction
from rarehpc.surrogates.tuning import Tuning
from rarehpc.surrogates.warp import Warp


@dataclass(frozen=True)
class _Group:
    """Outputs that share a kernel."""

    columns: Indices
    hyperparameters: Floats
    warps: list[Warp]
    process: GaussianProcess


@dataclass(frozen=True)
class Regression(Model):
    groups: list[_Group]
    centre: float
    units: Floats  # the typical size of each output
    scales: Floats | float  # of the predictions: the units, unless the values are warped
    size_at_restart: int

    @property
    def noises(self) -> Floats:  # type: ignore[override]
        return np.concatenate([group.process.noises for group in self.groups]) * self.scales

    def predict(self, points: FeatureRows) -> Prediction:
        return self._joined([group.process.predict(points) for group in self.groups])

    def left_out(self) -> Prediction:
        return self._joined([group.process.left_out() for group in self.groups])

    def correlations(self, points: FeatureRows, outputs: Indices) -> Floats:
        """The errors of different kernels count as unrelated."""
        result = np.zeros((len(points), len(points)))
        for group in self.groups:
            if len(rows := np.flatnonzero(np.isin(outputs, group.columns))):
                result[np.ix_(rows, rows)] = group.process.correlations(points[rows])
        return result

    def warped(self, values: Floats) -> Floats:
        is_finite = np.isfinite(values)
        centred = np.where(is_finite, values - self.centre, 0)
        warped = np.column_stack([warp(column) for warp, column in zip(self._warps, centred.T, strict=True)])
        return np.where(is_finite, warped, values)

    def unwarped(self, warped: Floats) -> Floats:
        columns = [warp.inverse(column) for warp, column in zip(self._warps, warped.T, strict=True)]
        return np.column_stack(columns) + self.centre

    @property
    def _warps(self) -> list[Warp]:
        return [warp for group in self.groups for warp in group.warps]

    def _joined(self, parts: list[tuple[Floats, Floats]]) -> Prediction:
        return Prediction(*(np.hstack(columns) * self.scales for columns in zip(*parts, strict=True)))


@dataclass(frozen=True)
class GaussianRegressor:
    """Kriging, with a kernel and a warp that are tuned again at each fit."""

    is_warped: bool = True
    most_separate: int = 8  # outputs that each get a kernel of their own; more than these share one
    first_steps: int = 30  # of the optimiser, from a first guess
    later_steps: int = 20  # and from the fit before
    restart_growth: float = 1.8  # in solves, after which the old hyperparameters may have become a trap

    def __call__(self, data: Data, previous: Model | None = None) -> Regression:
        values, count = data.values - data.centre, data.values.shape[1]
        before = previous if isinstance(previous, Regression) and len(previous.units) == count else None
        units = before.units if before else _typical_sizes(values)  # once, since later solves crowd around zero
        # An infinite value says only its sign, so it counts as a typical one. Squares must not overflow.
        values = np.where(np.isfinite(values), values, np.sign(values) * units)
        values = np.clip(values / units, -1e30, 1e30) * units
        size = len(values)
        if before and size < self.restart_growth * before.size_at_restart:
            size = before.size_at_restart
        restarts = before is None or size != before.size_at_restart

        groups, most = [], most_for_tuning(data.features.dim)
        for number, columns in enumerate(
            [np.arange(count)] if count > self.most_separate else np.arange(count)[:, None]
        ):
            is_warped = self.is_warped and len(columns) == 1
            tuning = Tuning(data.features, data.points[:most], values[:most, columns], units[columns], is_warped)
            best = self._tuned(tuning, before.groups[number].hyperparameters if before else None, restarts)
            warps = tuning.warps(best)
            targets = np.column_stack([warp(column) for warp, column in zip(warps, values[:, columns].T, strict=True)])
            groups.append(_Group(columns, best, warps, GaussianProcess(tuning.kernel(best), data.points, targets)))
        return Regression(groups, data.centre, units, 1.0 if self.is_warped else units, size)

    def _tuned(self, tuning: Tuning, old: Floats | None, restarts: bool) -> Floats:
        guess, attempts = tuning.first_guess(), []
        if old is not None and len(old) == len(guess):
            attempts.append(tuning.improve(tuning.with_ridges(tuning.with_best_warp(old)), self.later_steps))
        if restarts or not attempts:
            attempts.append(tuning.improve(tuning.with_best_warp(guess), self.first_steps))
            attempts.append(tuning.improve(tuning.with_ridges(attempts[-1][1]), self.later_steps))
        return min(attempts, key=lambda attempt: attempt[0])[1]


def most_for_tuning(dim: int) -> int:
    """Solves that choose the hyperparameters. Each step costs their cube, but a trend needs more solves than inputs."""
    return int(np.clip(3 * dim, 300, 1200))


def _typical_sizes(values: Floats) -> Floats:
    sizes = np.where(np.isfinite(values), np.abs(values), 0)
    return np.array([np.median(column[column > 0]) if column.any() else 1.0 for column in sizes.T])
