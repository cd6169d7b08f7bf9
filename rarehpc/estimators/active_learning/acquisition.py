"""The acquisition function: which candidates to solve next."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.special import ndtr

from rarehpc.arrays import Floats
from rarehpc.estimators.active_learning.candidates import Candidates

Correlations = Callable[[Floats], Floats]  # between the surrogate's errors at some points
Acquisition = Callable[[Candidates, int, Correlations, Generator], Floats]


@dataclass(frozen=True)
class UncertaintyReduction:
    """One by one, the point whose solve would settle most of the probability whose sign is uncertain.

    A greedy form of stepwise uncertainty reduction: Bect, Ginsbourger, Li, Picheny and Vazquez, "Sequential design of
    computer experiments for the estimation of a probability of failure".
    """

    as_claimed: float = 0.2  # the share of the points for the surrogate's doubts among safe points
    shortlist: int = 300  # whose correlations are computed
    most_greedy: int = 200  # in a larger batch, the points are too many to say much about each other

    def __call__(self, candidates: Candidates, count: int, correlations: Correlations, rng: Generator) -> Floats:
        margins = candidates.margins[:, 0]
        at_risk = candidates.ratios * ndtr(-np.abs(margins))
        claimed = candidates.ratios * ndtr(-np.abs(candidates.claimed[:, 0]))
        at_risk = (1 - self.as_claimed) * at_risk + self.as_claimed * at_risk.sum() * claimed / max(
            claimed.sum(), 1e-300
        )
        # Where hardly a sign is uncertain, the nearest to it are the best test.
        at_risk += 1e-3 * max(at_risk.mean(), 1e-6 * candidates.probability(2), 1e-200) / (1 + margins**2)
        at_risk = np.maximum(at_risk, 1e-300)
        keys = rng.exponential(size=len(candidates)) / at_risk  # a weighted draw without replacement
        rows = np.argsort(keys)[: max(self.shortlist, 4 * count)]
        if count > self.most_greedy:
            return candidates.points[rows[:count]]

        weights = at_risk[rows] / -np.expm1(-keys[rows[-1]] * at_risk[rows])  # over the inclusion probability
        weights /= weights.max()
        covariance = correlations(candidates.points[rows])
        chosen: list[int] = []
        for _ in range(min(count, len(rows))):
            variances = np.maximum(covariance.diagonal(), 1e-9)
            gains = (weights / np.sqrt(variances)) @ covariance**2 / variances
            gains[chosen] = -np.inf
            chosen.append(best := int(gains.argmax()))
            covariance = covariance - np.outer(covariance[best], covariance[best]) / variances[best]
        return candidates.points[rows[chosen]]
