"""The two-phase estimate of one event: the surrogate's word on fresh candidates, corrected by a random few solves."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from rarehpc.arrays import Floats, Indices
from rarehpc.estimators.active_learning.candidates import Candidates
from rarehpc.estimators.importance.two_phase import TwoPhaseSample
from rarehpc.estimators.protocol import Terms
from rarehpc.estimators.uncertainty import Z95


@dataclass(frozen=True)
class InclusionSettings:
    spot_checks: float = 0.25  # the share of the solves that go where the surrogate is sure
    heaviest: float = 3.0  # spot checks treat a candidate as at most this many typical failures
    unseen: float = 0.3  # the error, in shares of one solve, that may remain though no sign was wrong
    largest_correction: float = 0.5  # of P; a larger one that has not happened adds only its mean to the error
    least_widening: float = 0.6  # of the deviations, however small the errors of one round of solves were
    telling_signs: int = 20  # wrong ones, with which the terms' own variance counts as much as the expected one
    largest_error: float = 0.5  # of the surrogate, in beta, that the interval allows for
    sure_margin: float = 4.0  # a wrong sign with a larger one contradicts the surrogate,
    harmless: float = 0.03  # unless its correction is at most this share of P, or within the expected error
    kept_failures: int = 2000


INCLUSION = InclusionSettings()


class Allocation:
    """Which candidates to solve, and how many it takes. Variances are relative to the probability squared.

    Neyman, "Contribution to the theory of sampling human populations".
    """

    def __init__(self, candidates: Candidates, settings: InclusionSettings = INCLUSION) -> None:
        self.settings = settings
        self.probability = max(float(candidates.controls.mean()), 1e-100)
        self.guess = candidates.probability()  # without the surrogate's deviation, which adds to a small probability
        self.sampling_variance = float(np.var(candidates.controls / self.probability))
        self._heaviest = settings.heaviest * (self.sampling_variance + 1)
        weights, everyone = candidates.ratios / self.probability, np.ones(len(candidates))
        self.variances = [  # that each phase would add with a single solve
            float(np.mean(self.risks(weights, margins) / self.priorities(weights, margins, everyone)))
            for margins in candidates.margins.T
        ]

    def risks(self, weights: Floats, margins: Floats) -> Floats:
        """The expected square of a correction. The second term is for errors with heavier tails than a normal's."""
        wrong = ndtr(-np.abs(margins))
        rare = 0.1 / (1 + np.minimum(np.abs(margins), 1e9)) ** 2
        return weights**2 * wrong * (1 - wrong) + np.minimum(weights, self._heaviest) ** 2 * rare

    def priorities(self, weights: Floats, margins: Floats, stands_for: Floats) -> Floats:
        """With a mean of one. The first part minimises the variance if the surrogate's deviations are right."""
        parts = np.sqrt(self.risks(weights, margins)) + 1e-150, np.minimum(weights, self._heaviest) + 1e-150
        best, even = (part / np.average(part, weights=stands_for) for part in parts)
        return (1 - self.settings.spot_checks) * best + self.settings.spot_checks * even

    def solves_for(self, cov: float, costs: list[float]) -> Floats:
        """The cheapest number on each level for this CoV."""
        deviations, roots = np.sqrt(self.variances), np.sqrt(costs)
        # A deviation adds to P where it is noise, and not where it is ignorance, so P is taken to lie between.
        scale = math.sqrt(min(self.probability / max(self.guess, 1e-300), 1e12)) / cov
        return np.maximum(deviations / roots * (deviations @ roots) * scale**2, 2 * self.settings.unseen / cov)


@dataclass(frozen=True)
class Correction:
    """One two-phase estimate. Its `terms` sum to its `probability`."""

    probability: float
    variance: float
    precision: float  # one over the square of the CoV that the surrogate expected, whatever the signs were
    downward_variance: float  # without the failures that may lie unseen among safe points
    unreached: float  # the probability that the surrogate suspects among safe points, where few solves were aimed
    guess: float  # the surrogate's own
    solves: int  # on the finest level
    wrong_signs: int
    is_contradicted: bool  # whether the solves lay far from their predictions
    terms: Terms
    failures: Terms  # most have not been solved, and fail by the surrogate's word
    candidates: Candidates
    checks: Terms  # the candidates that were solved on the finest level, with the probability that each stands for
    failed: np.ndarray  # which of those did


class CorrectedTerms(TwoPhaseSample):
    """In units of the surrogate's probability. `margins` are those of the candidates that are still included."""

    def __init__(self, candidates: Candidates, settings: InclusionSettings = INCLUSION) -> None:
        self._candidates, self._allocation = candidates, Allocation(candidates, settings)
        self._weights = candidates.ratios / self._allocation.probability
        super().__init__(candidates.controls / self._allocation.probability)
        self.margins = candidates.margins[:, 0]
        self._phases: list[tuple[Floats, Floats, Floats]] = []  # weights, margins, and the variance per unit of risk
        self._wrong_signs = 0
        self._blunders = 0.0  # the corrections of signs that were sure and wrong

    @property
    def guess(self) -> float:
        return self._allocation.probability

    def priorities(self) -> Floats:
        """For the next phase. They sum to one."""
        priorities = self._allocation.priorities(self._weights[self.rows], self.margins, 1 / self.inclusion)
        return priorities / self.inclusion / np.sum(priorities / self.inclusion)

    def observe(self, picked: Indices, probabilities: Floats, margins: Floats) -> None:
        """The candidates that were `picked`, with these probabilities, have these margins now that they are solved."""
        self._phases.append((self._weights[self.rows], self.margins, (1 / probabilities - 1) / self.inclusion**2))
        before, settings = self.margins[picked], self._allocation.settings
        self.keep(picked, probabilities)
        is_wrong = (margins <= 0) != (before <= 0)
        is_sure = (np.abs(before) > settings.sure_margin) & (np.abs(margins) > 1)
        corrections = self._weights[self.rows] / self.inclusion / len(self.terms)
        self._wrong_signs = int(is_wrong.sum())
        self._blunders += float(corrections[is_wrong & is_sure].sum())
        self.update(self._weights[self.rows] * ndtr(-margins))
        self.margins = margins

    def conclude(self, solves: int, widenings: list[float], is_contradicted: bool, whole: float = 0.0) -> Correction:
        """`widenings` are the sizes of each phase's errors at these solves, in deviations.

        A mode has the probability of the `whole` system, since a region that the solves have missed may be its own.
        """
        allocation, candidates, count = self._allocation, self._candidates, len(self._candidates)
        unseen = (allocation.settings.unseen / solves * max(whole, allocation.probability)) ** 2
        scale = allocation.probability**2 / count
        shown = float(np.var(self.terms)) * scale
        expected, if_failing = (scale * one for one in self._expected_variances(widenings))
        # The more signs were wrong, the better the terms show their own variance.
        trust = allocation.settings.telling_signs / (allocation.settings.telling_signs + self._wrong_signs)

        harmless = max(allocation.settings.harmless, Z95 * math.sqrt(expected) / allocation.probability)
        guess, most = allocation.guess or allocation.probability, allocation.settings.kept_failures
        corrections = (self.terms - candidates.controls / allocation.probability) * allocation.probability / count
        solved = np.flatnonzero(corrections)
        terms = thinned(candidates.points, candidates.controls, most)
        if (probability := float(self.terms.mean()) * allocation.probability) > 0:
            terms = Terms.sum_of([(1, terms), (1, Terms(candidates.points[solved], corrections[solved]))])
        else:  # the corrections outweigh a poor guess, which is then all there is; the variance is large
            probability, terms = guess, Terms.sum_of([(guess / allocation.probability, terms)])
        return Correction(
            probability=probability,
            variance=shown + trust * max(expected - shown, 0) + unseen,
            precision=allocation.probability**2 / (expected + unseen),
            downward_variance=max(shown, trust * if_failing) + unseen,
            unreached=self._unreached(widenings[0]),
            guess=guess,
            solves=solves,
            wrong_signs=self._wrong_signs,
            is_contradicted=is_contradicted or self._blunders > harmless,
            terms=terms,
            failures=thinned(candidates.points, candidates.ratios * (self.values > self._weights / 2), most),
            candidates=candidates,
            checks=Terms(candidates.points[self.rows], candidates.ratios[self.rows] / self.inclusion / count),
            failed=self.margins <= 0,
        )

    def _unreached(self, widening: float) -> float:
        candidates, settings = self._candidates, self._allocation.settings
        widening = max(widening, settings.least_widening)
        claimed, aimed = (
            ndtr(-margins[:, 0] / widening)
            for margins in (candidates.margins_with(settings.largest_error), candidates.margins)
        )
        return float(np.mean(candidates.ratios * (claimed - aimed)))

    def _expected_variances(self, widenings: list[float]) -> tuple[float, float]:
        """Of one term: from all candidates, and from those that the surrogate has as failures."""
        allocation, count, settings = self._allocation, len(self._candidates), self._allocation.settings
        of_all = of_failing = allocation.sampling_variance
        for (weights, margins, factors), widening in zip(self._phases, widenings, strict=True):
            factors = np.minimum(factors, settings.largest_correction * count / np.maximum(weights, 1e-100))
            variances = allocation.risks(weights, margins / max(widening, settings.least_widening)) * factors / count
            of_all += float(variances.sum())
            of_failing += 2 * float(variances[margins <= 0].sum())  # as many again lie just outside
        return of_all, min(of_failing, of_all)


def thinned(points: Floats, weights: Floats, most: int) -> Terms:
    """The first so many that have weight, scaled to the mean of all. Candidates come in random order."""
    rows = np.flatnonzero(weights > 1e-3 * weights.mean())[:most]
    return Terms(points[rows], weights[rows] * (weights.mean() / max(weights[rows].sum(), 1e-300)))
