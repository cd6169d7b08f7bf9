"""Gaussian process regression of several columns of values."""

from dataclasses import dataclass

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.surrogates.features import Features
from rarehpc.surrogates.gaussian_process import GaussianProcess
from rarehpc.surrogates.model import Data, Model, Prediction
from rarehpc.surrogates.tuning import Tuning
from rarehpc.surrogates.warp import Warp


@dataclass(frozen=True)
class _Group:
    """Neighbouring columns that share a kernel."""

    columns: Indices
    hyperparameters: Floats
    warp: Warp
    process: GaussianProcess


@dataclass(frozen=True)
class Regression(Model):
    features: Features
    groups: list[_Group]
    centre: float
    units: Floats  # the typical size of each column
    scales: Floats | float  # of the predictions: the units, unless the values are warped
    size_at_restart: int

    def predict(self, points: Floats) -> Prediction:
        rows = self.features(points)
        return self._joined([group.process.predict(rows) for group in self.groups])

    def left_out(self) -> Prediction:
        return self._joined([group.process.left_out() for group in self.groups])

    def correlations(self, points: Floats, columns: Indices) -> Floats:
        """The errors of different kernels count as unrelated."""
        result = np.zeros((len(points), len(points)))
        for group in self.groups:
            if len(rows := np.flatnonzero(np.isin(columns, group.columns))):
                result[np.ix_(rows, rows)] = group.process.correlations(self.features(points[rows]))
        return result

    def warped(self, values: Floats) -> Floats:
        is_finite = np.isfinite(values)
        centred = np.broadcast_to(np.where(is_finite, values - self.centre, 0), (len(values), len(self.units)))
        warped = np.hstack([group.warp(centred[:, group.columns]) for group in self.groups])
        return np.where(is_finite, warped * self.scales, values)

    def unwarped(self, warped: Floats) -> Floats:
        scaled = warped / self.scales
        return np.hstack([group.warp.inverse(scaled[:, group.columns]) for group in self.groups]) + self.centre

    def _joined(self, parts: list[tuple[Floats, Floats]]) -> Prediction:
        return Prediction(*(np.hstack(columns) * self.scales for columns in zip(*parts, strict=True)))


@dataclass(frozen=True)
class GaussianRegressor:
    """Kriging, with a kernel and a warp that are tuned again at each fit."""

    is_warped: bool = True
    most_kernels: int = 8  # with more columns than these, those that are alike share one
    first_steps: int = 30  # of the optimiser, from a first guess
    later_steps: int = 20  # and from the fit before
    restart_growth: float = 1.8  # in solves, after which the old hyperparameters may have become a trap

    def __call__(self, data: Data, previous: Model | None = None) -> Regression:
        values, count = data.values - data.centre, data.values.shape[1]
        before = previous if isinstance(previous, Regression) and len(previous.units) == count else None
        units = before.units if before else typical_sizes(values)  # once, since later solves crowd around zero
        # An infinite value says only its sign, so it counts as a typical one. Squares must not overflow.
        values = np.where(np.isfinite(values), values, np.sign(values) * units)
        values = np.clip(values / units, -1e30, 1e30) * units
        size = len(values)
        if before and size < self.restart_growth * before.size_at_restart:
            size = before.size_at_restart
        restarts = before is None or size != before.size_at_restart

        groups, most, points = [], most_for_tuning(data.features.dim), data.features(data.points)
        for number, columns in enumerate(self._sharing(data)):
            tuning = Tuning(data.features, points[:most], values[:most, columns], units[columns], self.is_warped)
            best = self._tuned(tuning, before.groups[number].hyperparameters if before else None, restarts)
            warp = tuning.warp(best)
            process = GaussianProcess(tuning.kernel(best), points, warp(values[:, columns]))
            groups.append(_Group(columns, best, warp, process))
        return Regression(data.features, groups, data.centre, units, 1.0 if self.is_warped else units, size)

    def _sharing(self, data: Data) -> list[Indices]:
        columns = np.arange(data.values.shape[1])
        if len(columns) <= self.most_kernels:
            return list(columns[:, None])
        return list(data.alike) if 0 < len(data.alike) <= self.most_kernels else [columns]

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


def typical_sizes(values: Floats) -> Floats:
    sizes = np.where(np.isfinite(values), np.abs(values), 0)
    return np.array([np.median(column[column > 0]) if column.any() else 1.0 for column in sizes.T])
