"""One estimate from all the two-phase estimates of an event that still stand."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from rarehpc.estimators.active_learning.candidates import Candidates
from rarehpc.estimators.active_learning.corrected_terms import INCLUSION, Correction, thinned
from rarehpc.estimators.active_learning.events import PredictedEvent
from rarehpc.estimators.protocol import Estimate, Terms
from rarehpc.estimators.uncertainty import Z95, lognormal, no_failure, with_failures


@dataclass(frozen=True)
class PoolingSettings:
    disagreement: float = 3.0  # standard errors, by which a new estimate may differ from the earlier ones
    growth: float = 2.0  # of the surrogate's guess, which shows a region that the earlier ones lacked
    guess_cov: float = 0.05  # that a surrogate is credited with, once it has learnt from the last solves too
    doubt_cov: float = 0.5  # and more, by the share of its guess that comes from its deviations and not its mean
    trust: float = 0.7  # times its deviations; those that it claims are rather too large
    lost: float = 0.01  # a guess so far below the earlier figures has lost the failure region


POOLING = PoolingSettings()


@dataclass(frozen=True)
class PooledEstimate:
    """Weighted by their precision (Cochran, "The combination of estimates from different experiments").

    The weights are those that the surrogate expected. By what they show, estimates that came out low would count more.
    """

    probability: float
    variance: float
    precision: float
    downward_variance: float
    solves: int
    terms: Terms
    last: Correction

    @classmethod
    def of(
        cls, earlier: "PooledEstimate | None", new: Correction, settings: PoolingSettings = POOLING
    ) -> "PooledEstimate":
        """Estimates that a later one contradicts may have missed a region, so they no longer count."""
        alone = cls(
            new.probability, max(new.variance, 1e-300), new.precision, new.downward_variance, new.solves, new.terms, new
        )
        if earlier is None or earlier.last.is_contradicted or new.is_contradicted:
            return alone
        if new.guess > settings.growth * max(earlier.last.guess, earlier.probability):
            return alone
        if abs(new.probability - earlier.probability) > settings.disagreement * math.sqrt(
            earlier.variance + new.variance
        ):
            return alone
        share = new.precision / (earlier.precision + new.precision)
        return cls(
            probability=(1 - share) * earlier.probability + share * new.probability,
            variance=(1 - share) ** 2 * earlier.variance + share**2 * alone.variance,
            precision=earlier.precision + new.precision,
            downward_variance=(1 - share) ** 2 * earlier.downward_variance + share**2 * new.downward_variance,
            solves=earlier.solves + new.solves,
            terms=Terms.sum_of([(1 - share, earlier.terms), (share, new.terms)]),
            last=new,
        )

    @property
    def deviation(self) -> float:
        """The variance of an estimate that is contradicted rests on the few errors that happened to show."""
        return math.sqrt(self.variance) * (2 if self.last.is_contradicted else 1)

    @property
    def upper_bound(self) -> float:
        return self.probability + 3 * self.deviation

    def estimate(self) -> Estimate:
        probability, deviation, failures = self.probability, self.deviation, self.last.failures
        skewed = lognormal(probability, min(deviation / probability, 1e6))
        low = probability * math.exp(-Z95 * deviation / probability * math.sqrt(self.downward_variance / self.variance))
        low = low if low > 1e-3 * probability else 0.0
        high = min(max(skewed.interval[1], probability + Z95 * deviation) + self.last.unreached, 1.0)
        found = replace(skewed, interval=(low, high), terms=self.terms)
        return with_failures(found, failures.points, np.log(failures.weights))

    def shrunk(self, refitted: PredictedEvent, settings: PoolingSettings = POOLING) -> Estimate:
        """For a run that ends short of its accuracy: drawn towards a surrogate that has learnt from the last solves.

        The two are weighted by their precision. That is nearer the answer, but biased. The interval only grows.
        """
        estimate, points = self.estimate(), self.last.candidates.points
        candidates = replace(self.last.candidates, claimed=refitted.margins(points))
        guessed = self._guess_of(refitted, candidates, settings.trust)
        guess = min(float(guessed.weights.sum()), 1.0)
        if not guess > settings.lost * min(self.last.guess, self.probability):
            return estimate
        doubt = abs(1 - candidates.probability() / max(float(candidates.controls.mean()), 1e-300))
        guess_error = (settings.guess_cov + settings.doubt_cov * doubt) * max(guess, self.probability)
        share = 1 / (1 + self.variance / guess_error**2)
        probability = min(share * self.probability + (1 - share) * guess, 1.0)
        low = estimate.interval[0] * min(probability / self.probability, 1)
        high = max(estimate.interval[1], min(probability + Z95 * self.deviation, 1.0))
        terms = Terms.sum_of([(share, self.terms), (1 - share, guessed)])
        return replace(estimate, probability=probability, interval=(low, high), terms=terms)

    def _guess_of(self, refitted: PredictedEvent, candidates: Candidates, trust: float) -> Terms:
        """At a jump, a regression gets even its own solves wrong. That is corrected, as far as it exceeds noise."""
        checks = self.last.checks
        weights = candidates.ratios * ndtr(-candidates.margins[:, 0] / trust)
        errors = checks.weights * (self.last.failed - ndtr(-refitted.margins(checks.points)[:, 0] / trust))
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
    failures = thinned(candidates.points, candidates.ratios * (candidates.margins[:, 0] <= 0), INCLUSION.kept_failures)
    return with_failures(Estimate(guess, math.inf, (low, min(high, 1.0))), failures.points, np.log(failures.weights))
