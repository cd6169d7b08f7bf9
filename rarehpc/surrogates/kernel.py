"""The prior covariance of a regression: linear trends, a Matérn 5/2 rest with a length for each input, and noise."""

from dataclasses import dataclass

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.sampling.density import squared_norms
from rarehpc.surrogates.features import FeatureRows

JITTER = 1e-10  # of each point's own variance, which keeps the matrix regular


@dataclass(frozen=True)
class Kernel:
    trend_variances: Floats  # one for each column of the trends
    rest_variance: float
    relevances: Floats  # inverse lengths
    ridges: Floats  # columns of further directions, for a g that turns quickly along a combination of inputs
    noise: float
    remote_noise: float  # lets a model behave oddly at far exploration points, where no probability lies

    def scaled(self, points: FeatureRows) -> Floats:
        return np.concatenate([points.places * self.relevances, points.places @ self.ridges], axis=1)

    def variances(self, points: FeatureRows) -> Floats:
        return points.trends**2 @ self.trend_variances + self.rest_variance

    def noises(self, points: FeatureRows, variances: Floats) -> Floats:
        return self.noise + self.remote_noise * points.remoteness + JITTER * variances


class Covariances:
    """With fixed points. A run spends most of its own time here, so their part of the work is done once."""

    def __init__(self, kernel: Kernel, points: FeatureRows) -> None:
        self._kernel, self._distances = kernel, Distances(kernel.scaled(points))
        self._trends = (points.trends * kernel.trend_variances).T

    def of(self, points: FeatureRows) -> Floats:
        """A row for each of these."""
        covariance, _ = matern(self._distances.of(self._kernel.scaled(points)), self._kernel.rest_variance)
        covariance += points.trends @ self._trends
        return covariance


class Distances:
    """To fixed points, and times the root of 5, as the Matérn function takes them. One product gives their squares."""

    def __init__(self, points: Floats) -> None:
        self._factor = 5 * np.vstack([-2 * points.T, np.ones(len(points)), squared_norms(points)])

    def of(self, points: Floats) -> Floats:
        extended = np.ones((len(points), len(self._factor)))
        extended[:, :-2], extended[:, -2] = points, squared_norms(points)
        squares = extended @ self._factor
        return np.sqrt(np.abs(squares, out=squares), out=squares)  # rounding can leave one just below zero


def matern(distance: Floats, variance: float) -> tuple[Floats, Floats]:
    """variance (1 + s + s^2 / 3) exp(-s), and exp(-s). In place as far as it goes."""
    values, decay = distance * (variance / 3), -distance
    values += variance
    values *= distance
    values += variance
    values *= np.exp(decay, out=decay)
    return values, decay
