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
from rarehpc.estimators.methods.auto.learned.chart import Pool
from rarehpc.estimators.methods.auto.learned.evidence import Evidence
from rarehpc.estimators.methods.auto.learned.surrogate import Surrogate
from rarehpc.estimators.protocol import Asking

_SPOT_CHECKS = 0.25  # the share of the solves that go where the surrogate is sure
_HEAVIEST = 3.0  # spot checks treat a sample as at most this many typical failures
_BLUNDER = 4.0  # a margin at which a wrong sign disproves the claimed doubt
_HARMLESS = 0.03  # a correction, as a share of P
UNSEEN = 0.3  # the error, in shares of one solve, that an audit with no wrong sign may still have
_KEPT_FAILURES = 2000


class Outlook:
    """What an audit from this pool's density would need. Variances are relative to the probability squared."""

    def __init__(self, pool: Pool) -> None:
        expected = pool.ratios * pool.beliefs
        self.probability = max(float(expected.mean()), 1e-100)
        self.guess = pool.probability()  # without the surrogate's doubt, which can only add to a small probability
        self.sampling_variance = float(np.var(expected / self.probability))
        self.heaviest = _HEAVIEST * (self.sampling_variance + 1)
        weights = pool.ratios / self.probability
        self.variances = []  # that each stage would add with a single solve
        for margins in pool.margins.T:
            risks = self.risks(weights, margins)
            self.variances.append(float(np.mean(risks / self.priorities(weights, margins, np.ones(len(pool))))))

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
class Audit:
    corrected: float  # the unbiased estimate
    guess: float  # the surrogate's own
    variance: float  # of the probability itself
    solves: int  # on the finest level
    wrong_signs: int
    is_contradicted: bool
    failures: Floats
    log_weights: Floats

    @property
    def probability(self) -> float:
        """Corrections can outweigh a poor surrogate's guess. That is then all there is, and the variance is large."""
        return self.corrected if self.corrected > 0 else self.guess


def audit(pool: Pool, counts: list[int], surrogate: Surrogate, evidence: Evidence, rng: Generator) -> Asking[Audit]:
    """Solves `counts` of the pool's samples on the surrogate's levels, each level a part of the one before."""
    outlook = Outlook(pool)
    weights, margins, beliefs = pool.ratios / outlook.probability, pool.margins[:, 0], pool.beliefs
    terms = weights * beliefs
    samples, chances = np.arange(len(pool)), np.ones(len(pool))
    stages, blunders = [], 0
    for stage, (level, count) in enumerate(zip(surrogate.levels, counts, strict=True), start=1):
        priorities = outlook.priorities(weights[samples], margins, 1 / chances)
        further = _capped(priorities / chances, count)
        stages.append((weights[samples], margins, (1 / further - 1) / chances**2))
        picked = _systematic(further, margins, rng)
        samples, chances, before = samples[picked], (chances * further)[picked], margins[picked]
        if stage == 1:
            rows = all_rows = evidence.add(pool.points[samples])
        else:
            rows = rows[picked]
        yield from evidence.solve(rows, level, is_tolerant=False)
        margins = surrogate.margins_after(stage, rows)
        terms[samples] += weights[samples] * (ndtr(-margins) - beliefs[samples]) / chances
        beliefs[samples] = ndtr(-margins)
        is_wrong = (margins <= 0) != (before <= 0)
        is_blunder = is_wrong & (np.abs(before) > _BLUNDER) & (np.abs(margins) > 1)
        blunders += int(np.sum(weights[samples][is_blunder] / chances[is_blunder] > _HARMLESS * len(pool)))

    inflations = np.array([surrogate.inflation(number) for number in range(len(counts))])
    growth = surrogate.test(all_rows)
    inflations = np.maximum([surrogate.inflation(number) for number in range(len(counts))] / inflations, 1)
    # The larger of what the terms show, and of what the surrogate's doubt expects now that it has been tested.
    expected = outlook.sampling_variance
    for (stage_weights, stage_margins, factors), inflation in zip(stages, inflations, strict=True):
        expected += float(outlook.risks(stage_weights, stage_margins / inflation) @ factors) / len(pool)
    variance = max(float(np.var(terms)), expected) / len(pool) + (UNSEEN / len(rows)) ** 2
    return Audit(
        float(terms.mean()) * outlook.probability,
        outlook.guess or outlook.probability,
        variance * outlook.probability**2,
        len(rows),
        int(is_wrong.sum()),
        bool(blunders) or growth > 3,
        *_failures(pool, beliefs, rng),
    )


def _capped(priorities: Floats, count: int) -> Floats:
    """Chances in proportion to the priorities, but at most one, that sum to `count`."""
    if count >= len(priorities):
        return np.ones(len(priorities))
    ordered = np.sort(priorities)
    rests = np.cumsum(ordered)[::-1][:count]  # without the k largest, for k = 0, 1, ...
    scales = (count - np.arange(count)) / rests
    return np.minimum(priorities * scales[np.argmax(scales * ordered[::-1][:count] <= 1)], 1)


def _systematic(chances: Floats, margins: Floats, rng: Generator) -> Indices:
    """Each with its chance, exactly as many as these sum to, and evenly over the margins."""
    order = np.argsort(margins, kind="stable")
    totals = np.cumsum(chances[order])
    marks = rng.random() + np.arange(round(totals[-1]))
    return np.unique(order[np.minimum(np.searchsorted(totals, marks), len(order) - 1)])


def _failures(pool: Pool, beliefs: Floats, rng: Generator) -> tuple[Floats, Floats]:
    """Samples given failure. Most have not been solved, and fail by the surrogate's word."""
    rows = rng.permutation(np.flatnonzero((beliefs > 0.5) & (pool.ratios > 0)))[:_KEPT_FAILURES]
    return pool.points[rows], np.log(pool.ratios[rows])
