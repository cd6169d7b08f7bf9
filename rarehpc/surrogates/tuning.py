"""Choosing a kernel and a warp by the marginal likelihood.

Rasmussen and Williams, "Gaussian Processes for Machine Learning", (5.8) and (5.9). Outputs that share a kernel each
have a scale of their own, which is maximised out.
"""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri
from scipy.optimize import minimize

from rarehpc.arrays import Floats
from rarehpc.surrogates.features import FeatureRows, Features
from rarehpc.surrogates.kernel import JITTER, Distances, Kernel, matern
from rarehpc.surrogates.warp import Warp


@dataclass(frozen=True)
class Priors:
    """Weak normal ones, mostly on logarithms. They keep a few solves from ruling anything out for good."""

    variance_spread: float = 5.0
    relevance_spread: float = 1.2
    warp_spread: float = 4.0
    usual_noise: float = -12.0
    usual_warp: tuple[float, float, float] = (0.0, 1.0, -2.0)  # side, log shift, log squeeze
    tried_warps: tuple[tuple[int, int, int], ...] = tuple(product((-1, 1), (4, 1, -1, -3, -6, -10), (-3, 0, 2, 5)))
    # Beyond these limits on the logarithms, the covariance loses its factor to rounding.
    variance_limits: tuple[float, float] = (-24.0, 12.0)
    relevance_limits: tuple[float, float] = (-9.0, 2.0)
    shift_limits: tuple[float, float] = (-25.0, 8.0)
    squeeze_limits: tuple[float, float] = (-6.0, 10.0)
    ridges: int = 2
    solves_for_ridges: int = 5  # for each input; with fewer, a ridge would fit their noise


PRIORS = Priors()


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
    """Hyperparameters are one vector `theta`: the log variances and relevances, the ridges, and the warp's three."""

    def __init__(
        self,
        features: Features,
        points: FeatureRows,
        values: Floats,
        units: Floats,
        is_warped: bool,
        priors: Priors = PRIORS,
    ) -> None:
        self._features, self._points, self._values, self._units = features, points, values, units
        self._is_warped, self._priors = is_warped, priors
        trends, width = features.group_count, points.places.shape[1]
        self._variances = slice(0, trends + 3)  # the rest and the two noises follow the trends
        self._relevances = slice(trends + 3, trends + 3 + width)
        self._ridges = slice(self._relevances.stop, self._relevances.stop + self._priors.ridges * width)
        self._warp = slice(self._ridges.stop, None)
        self._usual_relevance = 1 / (4 * math.sqrt(width))
        self._usual_variances = np.array(
            [0.0, 0.0, *[-3.0] * (trends - 2), 0.0, self._priors.usual_noise, self._priors.usual_noise]
        )

    def first_guess(self) -> Floats:
        theta = np.zeros(self._ridges.stop + 3)
        theta[self._variances] = np.maximum(self._usual_variances, -6)
        theta[self._relevances] = math.log(self._usual_relevance)
        theta[self._warp] = self._priors.tried_warps[0]
        return theta

    def with_best_warp(self, theta: Floats) -> Floats:
        """For this kernel, from a coarse grid: the warp's side cannot change by small steps."""
        if not self._is_warped or (fit := self._fit(theta)) is None:
            return theta
        tried = [theta, *(np.concatenate([theta[:-3], warp]) for warp in self._priors.tried_warps)]
        losses = []
        for targets, log_slope in map(self._targets, tried):
            squares = np.maximum(np.sum(targets * (fit.inverse @ targets), axis=0), 1e-100)
            losses.append(len(targets) * np.log(squares).sum() / 2 - log_slope)
        return tried[int(np.argmin(losses))]

    def improve(self, start: Floats, steps: int) -> tuple[float, Floats]:
        """The negative log posterior after so many steps from `start`, and the theta that has it."""
        limits = np.tile([-np.inf, np.inf], (len(start), 1))
        limits[self._variances] = self._priors.variance_limits
        limits[self._relevances] = self._priors.relevance_limits
        limits[self._warp] = (start[-3], start[-3]), self._priors.shift_limits, self._priors.squeeze_limits
        options = {"maxfun": steps, "maxiter": steps, "ftol": 1e-4, "maxls": 8, "maxcor": 20}
        found = minimize(self.loss, start, jac=True, method="L-BFGS-B", bounds=limits, options=options)
        return float(found.fun), found.x

    def with_ridges(self, theta: Floats) -> Floats:
        """A ridge of length zero has no gradient, so start it in the direction that would lower the loss most."""
        places = self._points.places
        ridges = theta[self._ridges].reshape(-1, self._priors.ridges).copy()
        unused = np.flatnonzero(np.linalg.norm(ridges, axis=0) < 0.1)
        is_possible = (
            len(unused) and places.shape[1] > 1 and len(places) >= self._priors.solves_for_ridges * places.shape[1]
        )
        if not is_possible or (fit := self._fit(theta)) is None:
            return theta
        curvatures, directions = np.linalg.eigh(places.T @ _by_places(fit.by_distance, places))
        length = 0.5 * np.linalg.norm(self.kernel(theta).relevances) / self._usual_relevance
        ridges[:, unused] = length * directions[:, : len(unused)] * (curvatures[: len(unused)] < 0)
        return np.concatenate([theta[: self._ridges.start], ridges.ravel(), theta[self._warp]])

    def kernel(self, theta: Floats) -> Kernel:
        *trends, rest, noise, remote_noise = np.exp(theta[self._variances])
        relevances = np.exp(theta[self._relevances])
        ridges = self._usual_relevance * theta[self._ridges].reshape(-1, self._priors.ridges)
        # A variable that matters little to the rest is taken to matter little to the trends.
        own = theta[self._relevances][: self._features.dim]
        shares = np.append(np.exp(2 * (own - own.mean())), 1.0)[self._features.variables]
        return Kernel(np.array(trends)[self._features.groups] * shares, rest, relevances, ridges, noise, remote_noise)

    def warp(self, theta: Floats) -> Warp:
        if not self._is_warped:
            return Warp(self._units)
        side, log_shift, log_squeeze = theta[self._warp]
        return Warp.of(self._values, self._units, round(side), log_shift, log_squeeze)

    def loss(self, theta: Floats) -> tuple[float, Floats]:
        """With its gradient."""
        fit, gradient = self._fit(theta), np.zeros(len(theta))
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
        gradient[self._relevances] = np.sum(scaled * by_scaled, axis=0)[: -self._priors.ridges]
        variables = self._features.variables
        by_share = np.bincount(variables + 1, by_trend * kernel.trend_variances, self._features.dim + 1)[1:]
        gradient[self._relevances][: len(by_share)] += 2 * (by_share - by_share.mean())
        gradient[self._ridges] = (
            self._usual_relevance * (points.places.T @ by_scaled[:, -self._priors.ridges :]).ravel()
        )
        if self._is_warped:
            gradient[self._warp] = self._by_warp(theta, fit)
        penalty, penalty_gradient = self._penalty(theta)
        return fit.loss + penalty, gradient + penalty_gradient

    def _fit(self, theta: Floats) -> _Fit | None:
        """None where rounding leaves the covariance without a factor."""
        kernel, points = self.kernel(theta), self._points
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

        targets, log_slope = self._targets(theta)
        weights = inverse @ targets
        scales = np.maximum(np.sum(targets * weights, axis=0) / len(points), 1e-100)
        loss = (len(scales) * log_determinant + len(points) * np.log(scales).sum()) / 2 - log_slope
        pull = (len(scales) * inverse - (weights / scales) @ weights.T) / 2
        by_distance = pull * (1 + distance) * decay * (kernel.rest_variance * 5 / 3)
        return _Fit(kernel, scaled, float(loss), pull, by_distance, rest, inverse, targets, log_slope, weights / scales)

    def _targets(self, theta: Floats) -> tuple[Floats, float]:
        if not self._is_warped:
            return self._values / self._units, 0.0
        targets, log_slopes = self.warp(theta).with_log_slopes(self._values)
        return targets, float(log_slopes.sum())

    def _by_warp(self, theta: Floats, fit: _Fit) -> list[float]:
        slopes, step = [0.0], 1e-5
        for place in -2, -1:
            moved = theta.copy()
            moved[place] += step
            targets, log_slope = self._targets(moved)
            change = float(np.vdot(fit.by_targets, targets - fit.targets)) - log_slope + fit.log_slope
            slopes.append(change / step)
        return slopes

    def _penalty(self, theta: Floats) -> tuple[float, Floats]:
        priors = self._priors
        variances = (theta[self._variances] - self._usual_variances) / priors.variance_spread
        relevances, ridges = theta[self._relevances], theta[self._ridges]
        apart = (relevances - relevances.mean()) / priors.relevance_spread
        overall = (relevances.mean() - math.log(self._usual_relevance)) / priors.relevance_spread
        warp = (theta[self._warp] - priors.usual_warp) / priors.warp_spread
        penalty = (variances @ variances + apart @ apart + overall**2 + ridges @ ridges + warp @ warp) / 2
        by_relevance = (apart + overall / len(relevances)) / priors.relevance_spread
        return float(penalty), np.concatenate(
            [variances / priors.variance_spread, by_relevance, ridges, warp / priors.warp_spread]
        )


def _by_places(by_distance: Floats, places: Floats) -> Floats:
    """The derivative of the loss by each point's coordinates."""
    return 2 * (by_distance @ places - by_distance.sum(axis=1)[:, None] * places)
