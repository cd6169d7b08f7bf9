"""The estimate of a run that learns: the surrogate's, corrected by a random few solves of fresh samples.

A sample is solved with a known chance, and what its solve changes is divided by that chance (Horvitz and Thompson).
So the estimate is unbiased whatever the surrogate believes; good beliefs only make it precise.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.special import ndtr

from rarehpc.arrays import Floats, Indices
from rarehpc.estimators.active_learning.candidates import Candidates
from rarehpc.estimators.active_learning.surrogate import Surrogate
from rarehpc.estimators.active_learning.training_set import TrainingSet
from rarehpc.estimators.protocol import Asking
from rarehpc.sampling.resampling import capped

_SPOT_CHECKS = 0.25  # the share of the solves that go where the surrogate is sure
_HEAVIEST = 3.0  # spot checks treat a sample as at most this many typical failures
_BLUNDER = 4.0  # a margin at which a wrong sign disproves the claimed doubt
_HARMLESS = 0.03  # a correction, as a share of P
UNSEEN = 0.3  # the error, in shares of one solve, that an audit with no wrong sign may still have
_CONTRADICTION = 3.0  # errors so many times the claimed doubt
_KEPT_FAILURES = 2000


class Outlook:
    """What an audit from this pool's density would need. Variances are relative to the probability squared."""

    def __init__(self, candidates: Candidates) -> None:
        expected = candidates.ratios * candidates.controls
        self.probability = max(float(expected.mean()), 1e-100)
        self.guess = (
            candidates.probability()
        )  # without the surrogate's doubt, which can only add to a small probability
        self.sampling_variance = float(np.var(expected / self.probability))
        self.heaviest = _HEAVIEST * (self.sampling_variance + 1)
        weights = candidates.ratios / self.probability
        self.variances = []  # that each stage would add with a single solve
        for margins in candidates.margins.T:
            risks = self.risks(weights, margins)
            self.variances.append(float(np.mean(risks / self.priorities(weights, margins, np.ones(len(candidates))))))

    def risks(self, weights: Floats, margins: Floats) -> Floats:
        """The expected square of a correction. The second term is for errors with heavier tails than a normal's."""
        wrong = ndtr(-np.abs(margins))
        rare = 0.1 / (1 + np.minimum(np.abs(margins), 1e9)) ** 2
        return weights**2 * wrong * (1 - wrong) + np.minimum(weights, self.heaviest) ** 2 * rare

    def priorities(self, weights: Floats, margins: Floats, stands_for: Floats) -> Floats:
        """With a mean of one. The first part minimises the variance if the surrogate's doubt is right."""
        best, even = np.sqrt(self.risks(weights, margins)) + 1e-150, np.minimum(weights, self.heaviest) + 1e-150
        best, even = (part / np.average(part, weights=stands_for) for part in (best, even))
        return (1 - _SPOT_CHECKS) * best + _SPOT_CHECKS * even

    def solves_for(self, cov: float, costs: list[float]) -> Floats:
        """The cheapest number on each level for this CoV."""
        deviations, roots = np.sqrt(self.variances), np.sqrt(costs)
        # The doubt adds to P where it is noise, and not where it is ignorance, so P is taken to lie between.
        scale = math.sqrt(min(self.probability / max(self.guess, 1e-300), 1e12)) / cov
        return np.maximum(deviations / roots * (deviations @ roots) * scale**2, 2 * UNSEEN / cov)


@dataclass(frozen=True)
class Checks:
    """The samples of an audit that were solved on the finest level."""

    points: Floats
    masses: Floats  # the probability that each stands for
    failed: np.ndarray


@dataclass(frozen=True)
class Audit:
    corrected: float  # the unbiased estimate
    guess: float  # the surrogate's own
    variance: float  # of the probability itself
    solves: int  # on the finest level
    wrong_signs: int
    is_contradicted: bool
    checks: Checks
    failures: Floats
    log_weights: Floats

    @property
    def probability(self) -> float:
        """Corrections can outweigh a poor surrogate's guess. That is then all there is, and the variance is large."""
        return self.corrected if self.corrected > 0 else self.guess


class Corrections:
    """The terms of one event's estimate, as the stages of an audit correct them."""

    def __init__(self, candidates: Candidates) -> None:
        self._candidates, self._outlook = candidates, Outlook(candidates)
        self._weights, self.margins, self._controls = (
            candidates.ratios / self._outlook.probability,
            candidates.margins[:, 0],
            candidates.controls,
        )
        self._terms = self._weights * self._controls
        self.samples, self._chances = np.arange(len(candidates)), np.ones(len(candidates))  # of those that are still in
        self._stages: list[tuple[Floats, Floats, Floats]] = []
        self._blunders = self._wrong_signs = 0

    def chances_for(self, count: int) -> Floats:
        """That each sample goes on to the next stage, if so many do."""
        priorities = self._outlook.priorities(self._weights[self.samples], self.margins, 1 / self._chances)
        return capped(priorities / self._chances, count)

    def add_stage(self, further: Floats, picked: Indices, margins: Floats) -> None:
        """The samples that were `picked`, with the chances `further`, have these margins now that they are solved."""
        self._stages.append((self._weights[self.samples], self.margins, (1 / further - 1) / self._chances**2))
        samples, chances, before = self.samples[picked], (self._chances * further)[picked], self.margins[picked]
        self._terms[samples] += self._weights[samples] * (ndtr(-margins) - self._controls[samples]) / chances
        self._controls[samples] = ndtr(-margins)
        is_wrong = (margins <= 0) != (before <= 0)
        is_blunder = is_wrong & (np.abs(before) > _BLUNDER) & (np.abs(margins) > 1)
        self._blunders += int(
            np.sum((self._weights[samples] / chances)[is_blunder] > _HARMLESS * len(self._candidates))
        )
        self.samples, self._chances, self.margins, self._wrong_signs = samples, chances, margins, int(is_wrong.sum())

    def conclude(self, solves: int, inflations: Floats, growth: float, rng: Generator) -> Audit:
        """`inflations` and `growth` say by how much these solves have raised the doubt."""
        outlook, candidates = self._outlook, self._candidates
        # The larger of what the terms show, and of what the surrogate's doubt expects now that it has been tested.
        expected = outlook.sampling_variance
        for (weights, margins, factors), inflation in zip(self._stages, np.maximum(inflations, 1), strict=True):
            expected += float(outlook.risks(weights, margins / inflation) @ factors) / len(candidates)
        variance = max(float(np.var(self._terms)), expected) / len(candidates) + (UNSEEN / solves) ** 2
        return Audit(
            float(self._terms.mean()) * outlook.probability,
            outlook.guess or outlook.probability,
            variance * outlook.probability**2,
            solves,
            self._wrong_signs,
            bool(self._blunders) or growth > _CONTRADICTION,
            Checks(
                candidates.points[self.samples],
                candidates.ratios[self.samples] / self._chances / len(candidates),
                self.margins <= 0,
            ),
            *_failures(candidates, self._controls, rng),
        )


def audit(
    candidates: Candidates, counts: list[int], surrogate: Surrogate, training: TrainingSet, rng: Generator
) -> Asking[Audit]:
    """Solves `counts` of the pool's samples on the surrogate's levels, each level a part of the one before."""
    corrections = Corrections(candidates)
    for stage, (level, count) in enumerate(zip(surrogate.levels, counts, strict=True), start=1):
        further = corrections.chances_for(count)
        picked = systematic(further, corrections.margins, rng)
        if stage == 1:
            rows = all_rows = training.add(candidates.points[picked])
        else:
            rows = rows[picked]
        yield from training.solve(rows, level, is_tolerant=False)
        corrections.add_stage(further, picked, surrogate.margins_after(stage, rows))
    before = [surrogate.inflation(number) for number in range(len(counts))]
    growth = surrogate.test(all_rows)
    inflations = np.divide([surrogate.inflation(number) for number in range(len(counts))], before)
    return corrections.conclude(len(rows), inflations, growth, rng)


def systematic(chances: Floats, margins: Floats, rng: Generator) -> Indices:
    """Each with its chance, exactly as many as these sum to, and evenly over the margins."""
    order = np.argsort(margins, kind="stable")
    totals = np.cumsum(chances[order])
    marks = rng.random() + np.arange(round(totals[-1]))
    return np.unique(order[np.minimum(np.searchsorted(totals, marks), len(order) - 1)])


def _failures(candidates: Candidates, controls: Floats, rng: Generator) -> tuple[Floats, Floats]:
    """Samples given failure. Most have not been solved, and fail by the surrogate's word."""
    rows = rng.permutation(np.flatnonzero((controls > 0.5) & (candidates.ratios > 0)))[:_KEPT_FAILURES]
    return candidates.points[rows], np.log(candidates.ratios[rows])
