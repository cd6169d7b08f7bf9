"""The prior covariance of a regression: linear trends, a Matérn 5/2 rest with a length for each input, and noise."""

import math
from dataclasses import dataclass

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.learning.features import Described
from rarehpc.sampling.density import squared_norms

JITTER = 1e-10  # of each point's own variance, which keeps the matrix regular


@dataclass(frozen=True)
class Kernel:
    trend_variances: Floats  # one for each column of the trends
    rest_variance: float
    relevances: Floats  # inverse lengths
    ridges: Floats  # columns of further directions, for a g that turns quickly along a combination of inputs
    noise: float
    remote_noise: float  # lets a model behave oddly at far trial points, where no probability lies

    def between(self, first: Described, second: Described) -> Floats:
        covariance = matern(distances(self.scaled(first), self.scaled(second)))
        covariance *= self.rest_variance
        covariance += first.trends @ (second.trends * self.trend_variances).T
        return covariance

    def scaled(self, points: Described) -> Floats:
        return np.hstack([points.places * self.relevances, points.places @ self.ridges])

    def variances(self, points: Described) -> Floats:
        return points.trends**2 @ self.trend_variances + self.rest_variance

    def noises(self, points: Described) -> Floats:
        return self.noise + self.remote_noise * points.remoteness + JITTER * self.variances(points)


def distances(first: Floats, second: Floats) -> Floats:
    """Times the root of 5, as the Matérn function takes them."""
    squares = (-2 * first) @ second.T
    squares += squared_norms(first)[:, None]
    squares += squared_norms(second)
    np.maximum(squares, 0, out=squares)
    np.sqrt(squares, out=squares)
    squares *= math.sqrt(5)
    return squares


def matern(distance: Floats) -> Floats:
    """(1 + s + s^2 / 3) exp(-s), in place as far as it goes: this is where a run spends its own time."""
    values = distance / 3
    values += 1
    values *= distance
    values += 1
    values *= np.exp(-distance)
    return values
