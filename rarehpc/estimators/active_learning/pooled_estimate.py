"""One estimate from all the audits that still stand."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.estimators.active_learning.candidates import Candidates
from rarehpc.estimators.active_learning.correction import Audit, Outlook
from rarehpc.estimators.active_learning.unexplained_failures import UnexplainedFailures
from rarehpc.estimators.protocol import Estimate, Trace
from rarehpc.estimators.uncertainty import Z95, lognormal, with_failures

_NOISY, _GUESS_COV = 0.15, 0.25  # the CoV of an audit, and the one that an unproven surrogate is credited with
_REFITTED_COV = 0.05
_LOST = 0.01  # a refitted guess so far below the earlier figures has lost the failure region
_AUDITS_PART = 0.85  # of the CoV; the rest is for the error of the free samples, and for a doubt that grows
_FEW_HITS, _FEW_CHECKS = 2.0, 15
_DISAGREEMENT = 3.0  # standard errors


def unaudited(candidates: Candidates) -> Estimate:
    """The surrogate's own guess. It has no CoV, and its interval spans three deviations and a factor of two."""
    guess = min(candidates.probability(), 1.0)
    low, high = min(candidates.probability(-3), guess / 2), max(candidates.probability(3), 2 * guess)
    return Estimate(guess, math.inf, (low, min(high, 1.0)))


class PooledEstimate:
    def __init__(self) -> None:
        self._audits: list[Audit] = []

    def add(self, new: Audit) -> None:
        """An audit that a later one contradicts may have missed a region, so it no longer counts."""
        if self._audits:
            probability, variance = self._pooled()
            disagrees = abs(new.probability - probability) > _DISAGREEMENT * math.sqrt(variance + new.variance)
            if disagrees or new.is_contradicted or self.is_contradicted:
                self._audits.clear()
        self._audits.append(new)

    @property
    def is_contradicted(self) -> bool:
        return bool(self._audits) and self._audits[-1].is_contradicted

    @property
    def solves(self) -> int:
        return sum(one.solves for one in self._audits)

    @property
    def cov(self) -> float:
        return self.estimate().cov if self._audits and not self.is_contradicted else math.inf

    def solves_wanted(self, candidates: Candidates, rel_error: float, costs: list[float]) -> Floats:
        """On each level, by one more audit that reaches `rel_error` together with these."""
        needed = 1 / math.sqrt(max(rel_error**-2 - self.cov**-2, 0.1 * rel_error**-2))
        return Outlook(candidates).solves_for(_AUDITS_PART * needed, costs)

    def estimate(self) -> Estimate:
        probability, variance = self._pooled()
        deviation = math.sqrt(variance)
        if self.is_contradicted:  # its variance rests on the few errors that happened to show
            deviation *= 2
        skewed = lognormal(probability, min(deviation / probability, 1e6))
        # A correction can be negative, so a poor estimate can also lie far above the answer.
        low = min(skewed.interval[0], max(probability - Z95 * deviation, 0.0))
        high = min(max(skewed.interval[1], probability + Z95 * deviation), 1.0)
        last = self._audits[-1]
        return with_failures(replace(skewed, interval=(low, high)), last.failures, last.log_weights)

    def shrunk(self, estimate: Estimate, refitted: float = 0.0) -> Estimate:
        """For a run that ends short of its accuracy. A noisy audit says less than the surrogate's own guess does, so
        the two are weighted by their precision. The interval only grows. A guess that is `refitted` to the audit's
        solves gets more credit."""
        if not self._audits or self.is_contradicted:
            return estimate
        (probability, variance), guess, credit = self._pooled(), min(self._audits[-1].guess, 1.0), _GUESS_COV
        if refitted > _LOST * min(guess, probability):
            guess, credit = min(refitted, 1.0), _REFITTED_COV
        elif variance < (_NOISY * guess) ** 2:
            return estimate
        share = (credit * guess / math.hypot(credit * guess, math.sqrt(variance))) ** 2
        steady = share * probability + (1 - share) * guess
        interval = min(estimate.interval[0], steady), max(estimate.interval[1], steady)
        return replace(estimate, probability=steady, interval=interval)

    def _pooled(self) -> tuple[float, float]:
        variances = np.array([max(one.variance, 1e-300) for one in self._audits])
        weights = variances.min() / variances
        probability = np.average([one.probability for one in self._audits], weights=weights)
        return float(probability), float(variances.min() / weights.sum())


def warn_of_doubts(
    trace: Trace, verdicts: Sequence[PooledEstimate], unexplained: UnexplainedFailures, expected_hits: float
) -> None:
    if any(pooled.is_contradicted for pooled in verdicts):
        trace.warn("The last solves contradicted what had been learnt of g, so the interval may be too narrow.")
    if unexplained.open:
        trace.warn(
            "A solve failed far from the failure regions that were found, and the solves near it did not explain "
            "why. There may be another region, so the probability may be far higher. Raise max_calls."
        )
    if expected_hits < _FEW_HITS or any(0 < pooled.solves < _FEW_CHECKS for pooled in verdicts):
        trace.warn(
            "So few solves can neither rule out other failure regions nor check closely what was learnt of g, so "
            "the probability may lie outside the interval. Raise max_calls."
        )
