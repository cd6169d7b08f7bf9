"""The points to solve next: a first design, far trial points, and those from which the surrogate learns most."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from rarehpc.arrays import Floats, Indices
from rarehpc.estimators.active_learning.candidates import Candidates, Predicting
from rarehpc.estimators.active_learning.stopping import SCOUT_QUANTILE
from rarehpc.estimators.active_learning.training_set import FEW_INPUTS, TrainingSet
from rarehpc.estimators.importance.design_points import folded

FIRST_SCOUT_SPREAD, _FIRST_REACH = 2.8, 6.0
FARTHEST = 8.0  # that trial points are aimed
_CANDIDATES = 300
_MOST_GREEDY = 200  # in a larger batch, the points are too many to say much about each other
_CAUTION = 1.5


Lift = Callable[[Floats], Floats]  # adds the columns that the evidence has beyond the inputs


def add_design(
    training: TrainingSet, sizes: tuple[int, int], dim: int, spent: int, rng: Generator, lift: Lift = np.asarray
) -> Indices:
    """So many points near the median, and far trial points. Returns the rows of those that are still to be solved."""
    spreads = np.repeat([1.5 if dim <= FEW_INPUTS else 1.0, FIRST_SCOUT_SPREAD], sizes)
    points = lift(spread_out(spreads, _FIRST_REACH, dim, rng))
    # An earlier attempt has solved some of these very points, or others that serve as well.
    found = training.find(points)
    training.spreads[found[found >= 0]] = spreads[found >= 0]
    new = np.flatnonzero(found < 0)[: max(len(points) - spent, 0)]
    return training.add(points[new], spreads[new])


def add_scouts(
    training: TrainingSet, count: int, distance: float, dim: int, rng: Generator, lift: Lift = np.asarray
) -> Indices:
    """Trial points for regions as far out as the known failures."""
    spreads = np.full(count, max(distance / SCOUT_QUANTILE, 1))
    return training.add(lift(spread_out(spreads, distance + 2, dim, rng)), spreads)


def spread_out(spreads: Floats, reach: float, dim: int, rng: Generator) -> Floats:
    """A Latin hypercube of normals with these deviations, and no input further out than `reach`."""
    if not len(spreads):
        return np.empty((0, dim))
    points = spreads[:, None] * ndtri(qmc.LatinHypercube(dim, rng=rng).random(len(spreads)))
    return folded(points, reach)


def acquire(candidates: Candidates, count: int, surrogate: Predicting, rng: Generator) -> Floats:
    """One by one, the point whose solve would settle the most probability that is still in doubt."""
    doubts = candidates.ratios * ndtr(-np.abs(candidates.margins[:, 0]) / _CAUTION)
    # Where hardly a sign is in doubt, the nearest to it are the best test.
    doubts += 1e-3 * max(doubts.mean(), 1e-6 * candidates.probability(2), 1e-300) / (1 + candidates.margins[:, 0] ** 2)
    keys = rng.exponential(size=len(candidates)) / np.maximum(doubts, 1e-300)  # a weighted draw without replacement
    rows = np.argsort(keys)[: max(_CANDIDATES, 4 * count)]
    if count > _MOST_GREEDY:
        return candidates.points[rows[:count]]
    stakes = doubts[rows] / -np.expm1(-keys[rows[-1]] * np.maximum(doubts[rows], 1e-300))
    stakes /= stakes.max()
    covariance = surrogate.correlations(candidates.points[rows])
    chosen: list[int] = []
    for _ in range(min(count, len(rows))):
        variances = np.maximum(covariance.diagonal(), 1e-9)
        gains = (stakes / np.sqrt(variances)) @ covariance**2 / variances
        gains[chosen] = -np.inf
        chosen.append(best := int(gains.argmax()))
        covariance = covariance - np.outer(covariance[best], covariance[best]) / variances[best]
    return candidates.points[rows[chosen]]
