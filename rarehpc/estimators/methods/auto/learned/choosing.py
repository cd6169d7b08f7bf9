"""The points to solve next: a first design, far trial points, and those from which the surrogate learns most."""

import numpy as np
from numpy.random import Generator
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from rarehpc.arrays import Floats
from rarehpc.estimators.methods.auto.learned.chart import Pool
from rarehpc.estimators.methods.auto.learned.surrogate import Surrogate

_CANDIDATES = 300
_MOST_GREEDY = 200  # in a larger batch, the points are too many to say much about each other
_CAUTION = 1.5


def spread_out(spreads: Floats, reach: float, dim: int, rng: Generator) -> Floats:
    """A Latin hypercube of normals with these deviations, and no input further out than `reach`."""
    if not len(spreads):
        return np.empty((0, dim))
    points = spreads[:, None] * ndtri(qmc.LatinHypercube(dim, rng=rng).random(len(spreads)))
    # Folded back rather than clipped, which would make inputs tie.
    return np.where(np.abs(points) > reach, np.sign(points) * (reach - np.abs(points) % 2), points)


def most_instructive(pool: Pool, count: int, surrogate: Surrogate, rng: Generator) -> Floats:
    """One by one, the point whose solve would settle the most probability that is still in doubt."""
    doubts = pool.ratios * ndtr(-np.abs(pool.margins[:, 0]) / _CAUTION)
    # Where hardly a sign is in doubt, the nearest to it are the best test.
    doubts += 1e-3 * max(doubts.mean(), 1e-6 * pool.probability(2), 1e-300) / (1 + pool.margins[:, 0] ** 2)
    keys = rng.exponential(size=len(pool)) / np.maximum(doubts, 1e-300)  # a weighted draw without replacement
    rows = np.argsort(keys)[: max(_CANDIDATES, 4 * count)]
    if count > _MOST_GREEDY:
        return pool.points[rows[:count]]
    stakes = doubts[rows] / -np.expm1(-keys[rows[-1]] * np.maximum(doubts[rows], 1e-300))
    stakes /= stakes.max()
    covariance = surrogate.correlations(pool.points[rows])
    chosen: list[int] = []
    for _ in range(min(count, len(rows))):
        variances = np.maximum(covariance.diagonal(), 1e-9)
        gains = (stakes / np.sqrt(variances)) @ covariance**2 / variances
        gains[chosen] = -np.inf
        chosen.append(best := int(gains.argmax()))
        covariance = covariance - np.outer(covariance[best], covariance[best]) / variances[best]
    return pool.points[rows[chosen]]
