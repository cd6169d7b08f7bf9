"""Choosing a kernel and a warp by the marginal likelihood.

Rasmussen and Williams, "Gaussian Processes for Machine Learning", (5.8) and (5.9). Outputs that share a kernel each
have a scale of their own, which is maximised out.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri
from scipy.optimize import minimize

from rarehpc.arrays import Floats
from rarehpc.surrogates.features import FeatureRows, Features
from rarehpc.surrogates.kernel import JITTER, Distances, Kernel, matern
from rarehpc.surrogates.warp import LOG_SHIFT_LIMITS, LOG_SQUEEZE_LIMITS, Warp

# Weak normal priors, mostly on logarithms. They keep a few solves from ruling anything out for good.
_VARIANCE_SPREAD = 5.0
_RELEVANCE_SPREAD = 1.2
_WARP_SPREAD = 4.0
_USUAL_NOISE = -12.0
_USUAL_WARP = (0.0, 1.0, -2.0)
_TRIED_WARPS = list(itertools.product((-1, 1), (4, 1, -1, -3, -6, -10), (-3, 0, 2, 5)))  # side, log shift, log squeeze
_LOG_VARIANCE_LIMITS = (-24.0, 12.0)
_LOG_RELEVANCE_LIMITS = (-9.0, 2.0)
_WARP_STEP = 1e-5
_RIDGES = 2
_SOLVES_FOR_RIDGES = 5  # for each input; with fewer, a ridge would fit their noise


@dataclass(frozen=True)
class _Fit:
    kernel: Kernel
    scaled: Floats
    loss: float
    pull: Floats  # the derivative of the loss by each entry of the covariance
    by_distance: Floats  # minus twice that by each squared distance
    rest: Floats
    inverse: Floats
    targets: Floats
    log_slope: float  # of the warp, summed over the solves
    by_targets: Floats


class Tuning:
    """Settings are one vector: the logarithms of the variances and the relevances, the ridges, and the warp's three."""

    def __init__(self, features: Features, points: FeatureRows, values: Floats, units: Floats, is_warped: bool) -> None:
        self._features, self._points, self._values, self._units = features, points, values, units
        self._is_warped = is_warped
        trends, width = features.group_count, points.places.shape[1]
        self._variances = slice(0, trends + 3)  # the rest and the two noises follow the trends
        self._relevances = slice(trends + 3, trends + 3 + width)
        self._ridges = slice(self._relevances.stop, self._relevances.stop + _RIDGES * width)
        self._warp = slice(self._ridges.stop, None)
        self._usual_relevance = 1 / (4 * math.sqrt(width))
        self._usual_variances = np.array([0.0, 0.0, *[-3.0] * (trends - 2), 0.0, _USUAL_NOISE, _USUAL_NOISE])

    def first_guess(self) -> Floats:
        settings = np.zeros(self._ridges.stop + 3)
        settings[self._variances] = np.maximum(self._usual_variances, -6)
        settings[self._relevances] = math.log(self._usual_relevance)
        settings[self._warp] = _TRIED_WARPS[0]
        return settings

    def with_best_warp(self, settings: Floats) -> Floats:
        """For this kernel, from a coarse grid: the warp's side cannot change by small steps."""
        if not self._is_warped or (fit := self._fit(settings)) is None:
            return settings
        tried = [settings, *(np.concatenate([settings[:-3], warp]) for warp in _TRIED_WARPS)]
        losses = []
        for targets, log_slope in map(self._targets, tried):
            square = max(float(np.vdot(targets, fit.inverse @ targets)), 1e-100)
            losses.append(len(targets) * math.log(square) / 2 - log_slope)
        return tried[int(np.argmin(losses))]

    def improve(self, start: Floats, steps: int) -> tuple[float, Floats]:
        """The negative log posterior after so many steps from `start`, and the settings that have it."""
        limits = np.tile([-np.inf, np.inf], (len(start), 1))
        limits[self._variances], limits[self._relevances] = _LOG_VARIANCE_LIMITS, _LOG_RELEVANCE_LIMITS
        limits[self._warp] = (start[-3], start[-3]), LOG_SHIFT_LIMITS, LOG_SQUEEZE_LIMITS
        options = {"maxfun": steps, "maxiter": steps, "ftol": 1e-4, "maxls": 8, "maxcor": 20}
        found = minimize(self.loss, start, jac=True, method="L-BFGS-B", bounds=limits, options=options)
        return float(found.fun), found.x

    def with_ridges(self, settings: Floats) -> Floats:
        """A ridge of length zero has no gradient, so start it in the direction that would lower the loss most."""
        places = self._points.places
        ridges = settings[self._ridges].reshape(-1, _RIDGES).copy()
        unused = np.flatnonzero(np.linalg.norm(ridges, axis=0) < 0.1)
        is_possible = len(unused) and places.shape[1] > 1 and len(places) >= _SOLVES_FOR_RIDGES * places.shape[1]
        if not is_possible or (fit := self._fit(settings)) is None:
            return settings
        curvatures, directions = np.linalg.eigh(places.T @ _by_places(fit.by_distance, places))
        length = 0.5 * np.linalg.norm(self.kernel(settings).relevances) / self._usual_relevance
        ridges[:, unused] = length * directions[:, : len(unused)] * (curvatures[: len(unused)] < 0)
        return np.concatenate([settings[: self._ridges.start], ridges.ravel(), settings[self._warp]])

    def kernel(self, settings: Floats) -> Kernel:
        *trends, rest, noise, remote_noise = np.exp(settings[self._variances])
        relevances = np.exp(settings[self._relevances])
        ridges = self._usual_relevance * settings[self._ridges].reshape(-1, _RIDGES)
        return Kernel(np.array(trends)[self._features.groups], rest, relevances, ridges, noise, remote_noise)

    def warps(self, settings: Floats) -> list[Warp]:
        if not self._is_warped:
            return [Warp(unit) for unit in self._units]
        side, log_shift, log_squeeze = settings[self._warp]
        return [Warp.of(self._values[:, 0], self._units[0], round(side), log_shift, log_squeeze)]

    def loss(self, settings: Floats) -> tuple[float, Floats]:
        """With its gradient."""
        fit, gradient = self._fit(settings), np.zeros(len(settings))
        if fit is None:
            return 1e10, gradient
        kernel, scaled, points, own = fit.kernel, fit.scaled, self._points, fit.pull.diagonal()
        by_trend = np.sum(points.trends * (fit.pull @ points.trends), axis=0) + JITTER * own @ points.trends**2
        gradient[self._variances] = [
            *np.bincount(self._features.groups, by_trend * kernel.trend_variances, self._features.group_count),
            np.vdot(fit.pull, fit.rest) + JITTER * kernel.rest_variance * own.sum(),
            kernel.noise * own.sum(),
            kernel.remote_noise * own @ points.remoteness,
        ]
        by_scaled = _by_places(fit.by_distance, scaled)
        gradient[self._relevances] = np.sum(scaled * by_scaled, axis=0)[:-_RIDGES]
        gradient[self._ridges] = self._usual_relevance * (points.places.T @ by_scaled[:, -_RIDGES:]).ravel()
        if self._is_warped:
            gradient[self._warp] = self._by_warp(settings, fit)
        penalty, penalty_gradient = self._penalty(settings)
        return fit.loss + penalty, gradient + penalty_gradient

    def _fit(self, settings: Floats) -> _Fit | None:
        """None where rounding leaves the covariance without a factor."""
        kernel, points = self.kernel(settings), self._points
        scaled = kernel.scaled(points)
        distance = Distances(scaled).of(scaled)
        rest, decay = matern(distance, kernel.rest_variance)
        covariance = rest + points.trends @ (points.trends * kernel.trend_variances).T
        covariance.flat[:: len(points) + 1] += kernel.noises(points, covariance.diagonal())
        factor, failed = dpotrf(covariance.T, lower=1, overwrite_a=1)
        if failed:
            return None
        log_determinant = 2 * np.log(factor.diagonal()).sum()
        half = dpotri(factor, lower=1, overwrite_c=1)[0]
        inverse = half + half.T
        inverse.flat[:: len(points) + 1] /= 2

        targets, log_slope = self._targets(settings)
        weights = inverse @ targets
        scales = np.maximum(np.sum(targets * weights, axis=0) / len(points), 1e-100)
        loss = (len(scales) * log_determinant + len(points) * np.log(scales).sum()) / 2 - log_slope
        pull = (len(scales) * inverse - (weights / scales) @ weights.T) / 2
        by_distance = pull * (1 + distance) * decay * (kernel.rest_variance * 5 / 3)
        return _Fit(kernel, scaled, float(loss), pull, by_distance, rest, inverse, targets, log_slope, weights / scales)

    def _targets(self, settings: Floats) -> tuple[Floats, float]:
        if not self._is_warped:
            return self._values / self._units, 0.0
        (warp,) = self.warps(settings)
        targets, log_slopes = warp.with_log_slopes(self._values)
        return targets, float(log_slopes.sum())

    def _by_warp(self, settings: Floats, fit: _Fit) -> list[float]:
        slopes = [0.0]
        for place in -2, -1:
            moved = settings.copy()
            moved[place] += _WARP_STEP
            targets, log_slope = self._targets(moved)
            change = float(np.vdot(fit.by_targets, targets - fit.targets)) - log_slope + fit.log_slope
            slopes.append(change / _WARP_STEP)
        return slopes

    def _penalty(self, settings: Floats) -> tuple[float, Floats]:
        variances = (settings[self._variances] - self._usual_variances) / _VARIANCE_SPREAD
        relevances, ridges = settings[self._relevances], settings[self._ridges]
        apart = (relevances - relevances.mean()) / _RELEVANCE_SPREAD
        overall = (relevances.mean() - math.log(self._usual_relevance)) / _RELEVANCE_SPREAD
        warp = (settings[self._warp] - _USUAL_WARP) / _WARP_SPREAD
        penalty = (variances @ variances + apart @ apart + overall**2 + ridges @ ridges + warp @ warp) / 2
        by_relevance = (apart + overall / len(relevances)) / _RELEVANCE_SPREAD
        return float(penalty), np.concatenate([variances / _VARIANCE_SPREAD, by_relevance, ridges, warp / _WARP_SPREAD])


def _by_places(by_distance: Floats, places: Floats) -> Floats:
    """The derivative of the loss by each point's coordinates."""
    return 2 * (by_distance @ places - by_distance.sum(axis=1)[:, None] * places)
