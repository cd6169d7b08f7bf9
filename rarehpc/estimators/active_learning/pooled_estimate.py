"""One estimate from all the two-phase estimates of an event that still stand."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rarehpc.estimators.active_learning.candidates import Candidates
from rarehpc.estimators.active_learning.corrected_terms import Correction, thinned
from rarehpc.estimators.active_learning.events import PredictedEvent
from rarehpc.estimators.protocol import Estimate, Terms
from rarehpc.estimators.uncertainty import Z95, lognormal, no_failure, with_failures


@dataclass(frozen=True)
class PoolingSettings:
    disagreement: float = 3.0  # standard errors, by which a new estimate may differ from the earlier ones
    guess_cov: float = 0.05  # that a surrogate is credited with, once it has learnt from the last solves too
    lost: float = 0.01  # a guess so far below the earlier figures has lost the failure region


POOLING = PoolingSettings()


@dataclass(frozen=True)
class PooledEstimate:
    """Weighted by their precision (Cochran, "The combination of estimates from different experiments")."""

    probability: float
    variance: float
    solves: int
    terms: Terms
    last: Correction

    @classmethod
    def of(
        cls, earlier: "PooledEstimate | None", new: Correction, settings: PoolingSettings = POOLING
    ) -> "PooledEstimate":
        """Estimates that a later one contradicts may have missed a region, so they no longer count."""
        alone = cls(new.probability, max(new.variance, 1e-300), new.solves, new.terms, new)
        if earlier is None or earlier.last.is_contradicted or new.is_contradicted:
            return alone
        total = earlier.variance + alone.variance
        if abs(new.probability - earlier.probability) > settings.disagreement * math.sqrt(total):
            return alone
        share = earlier.variance / total
        return cls(
            probability=(1 - share) * earlier.probability + share * new.probability,
            variance=share * alone.variance,
            solves=earlier.solves + new.solves,
            terms=Terms.sum_of([(1 - share, earlier.terms), (share, new.terms)]),
            last=new,
        )

    def estimate(self) -> Estimate:
        probability, deviation, failures = self.probability, math.sqrt(self.variance), self.last.failures
        if self.last.is_contradicted:  # its variance rests on the few errors that happened to show
            deviation *= 2
        skewed = lognormal(probability, min(deviation / probability, 1e6))
        # A correction can be negative, so a poor estimate can also lie far above the answer.
        low = min(skewed.interval[0], max(probability - Z95 * deviation, 0.0))
        high = min(max(skewed.interval[1], probability + Z95 * deviation), 1.0)
        found = replace(skewed, interval=(low, high), terms=self.terms)
        return with_failures(found, failures.points, np.log(failures.weights))

    def shrunk(self, refitted: PredictedEvent, settings: PoolingSettings = POOLING) -> Estimate:
        """For a run that ends short of its accuracy: drawn towards a surrogate that has learnt from the last solves.

        The two are weighted by their precision. That is nearer the answer, but biased. The interval only grows.
        """
        estimate, guessed = self.estimate(), self._guess_of(refitted)
        guess = min(float(guessed.weights.sum()), 1.0)
        if not guess > settings.lost * min(self.last.guess, self.probability):
            return estimate
        share = 1 / (1 + self.variance / (settings.guess_cov * guess) ** 2)
        probability = min(share * self.probability + (1 - share) * guess, 1.0)
        interval = min(estimate.interval[0], probability), max(estimate.interval[1], probability)
        terms = Terms.sum_of([(share, self.terms), (1 - share, guessed)])
        return replace(estimate, probability=probability, interval=interval, terms=terms)

    def _guess_of(self, refitted: PredictedEvent) -> Terms:
        """At a jump, a regression gets even its own solves wrong. That is corrected, as far as it exceeds noise."""
        candidates, checks = self.last.candidates, self.last.checks
        weights = candidates.ratios * refitted.failure_probabilities(candidates.points)
        errors = checks.weights * (self.last.failed - refitted.failure_probabilities(checks.points))
        signal, noise = float(errors.sum() ** 2), float(errors @ errors)
        factor = 1 - noise / signal if signal > noise else 0.0  # James and Stein's
        guessed = thinned(candidates.points, weights, len(self.terms.points))
        return Terms.sum_of([(1, guessed), (factor, Terms(checks.points, errors))])


def unchecked(candidates: Candidates) -> Estimate:
    """The surrogate's own guess. It has no CoV, and its interval spans three deviations and a factor of two."""
    guess = min(candidates.probability(), 1.0)
    if not guess > 0:
        return no_failure(1.0)
    low, high = min(candidates.probability(-3), guess / 2), max(candidates.probability(3), 2 * guess)
    return Estimate(guess, math.inf, (low, min(high, 1.0)))
