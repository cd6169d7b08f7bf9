"""Adaptive importance sampling: adapt a density on pilot samples, freeze it, and estimate on fresh ones.

Rubinstein and Kroese, "The Cross-Entropy Method", has this scheme. A pilot never counts: it passes more often when
it has missed the large weights, so it would make the estimate too low.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.estimators.budget import Context
from rarehpc.estimators.importance.multilevel_sampler import Draw, Sampler
from rarehpc.estimators.importance.proposals import Proposal
from rarehpc.estimators.protocol import Asking, Estimate
from rarehpc.estimators.uncertainty import from_terms, with_failures
from rarehpc.sampling.density import Density, log_likelihood_ratio
from rarehpc.sampling.weights import tail_index


@dataclass(frozen=True)
class SamplingSettings:
    """A *variance* is that of one term, over the squared mean."""

    step: str = "importance"  # its name in the history
    most_rounds: int = 9
    pilot: int = 400  # samples; from the fourth round on it doubles, since poor densities need more to learn from
    coarse_pilot: int = 1600
    first_variance: float = 3.0  # with which a pilot passes; it doubles with each round
    patience: float = 3.0  # fresh samples are given up only once their variance is so many times that
    uneven_variance: float = 6.0  # from which another method may do better
    spare_samples: float = 1.3  # times those that an uneven pilot calls for, since it tends to miss its largest weights
    doubtful_variance: float = 40.0  # from which parts of the failure region may be missing
    most_coarse_misfits: int = 2  # densities that suit the coarse level, but not the finest
    heavy_tail: float = 0.5  # the Pareto index from which the weights have no variance
    unreached_share: float = 0.03  # of the conditional samples, that a density may miss
    calls_for_round: int = 0  # with fewer calls left, any pilot passes
    kept_failures: int = 2000
    numbers_at_once: int = 2**22  # of a draw, for memory's sake


SAMPLING = SamplingSettings()


class _Sample:
    """The terms of one density. Unless it `keeps_draws` it holds few points, so memory hardly grows with accuracy."""

    def __init__(self, density: Density, is_exact: bool, keeps_draws: bool, settings: SamplingSettings) -> None:
        self.density, self.is_exact, self._keeps_draws, self._settings = density, is_exact, keeps_draws, settings
        self.terms = np.empty(0)
        self.draws: list[Draw] = []
        self._failures: list[tuple[Floats, Floats]] = []

    def add(self, draw: Draw) -> None:
        self.terms = np.append(self.terms, draw.terms)
        if self._keeps_draws:
            self.draws.append(draw)
        if sum(len(points) for points, _ in self._failures) < self._settings.kept_failures:
            self._failures.append((draw.points[draw.confirmed > 0], np.log(draw.confirmed[draw.confirmed > 0])))

    @property
    def variance(self) -> float:
        mean = self.terms.mean()
        return float(np.var(self.terms / mean, ddof=1)) if mean > 0 else math.inf

    @property
    def cov(self) -> float:
        return math.sqrt(self.variance / len(self.terms))

    @property
    def tail_index(self) -> float:
        return tail_index(np.log(np.abs(self.terms[self.terms != 0])))

    def reaches(self, rel_error: float) -> bool:
        """Not while one term makes much of the allowed error, and larger ones are to be expected."""
        has_large_term = np.abs(self.terms).max() > 0.4 * min(rel_error, 0.1) * self.terms.sum()
        return self.cov <= rel_error and (not has_large_term or self.tail_index < self._settings.heavy_tail)

    def estimate(self) -> Estimate:
        points, log_weights = map(np.concatenate, zip(*self._failures, strict=True))
        mean = float(self.terms.mean())
        return with_failures(replace(from_terms(mean, self.terms - mean), cov=self.cov), points, log_weights)


class AdaptiveSampling:
    """`fresh` is the sample that the estimate rests on. A proposal that `is_fitted` already needs no pilot."""

    def __init__(
        self,
        proposal: Proposal,
        sampler: Sampler,
        context: Context,
        settings: SamplingSettings = SAMPLING,
        *,
        is_fitted: bool = False,
        keeps_draws: bool = False,
    ) -> None:
        self.proposal, self._sampler, self._context, self._settings = proposal, sampler, context, settings
        self._keeps_draws = keeps_draws
        self._round = int(is_fitted)
        self._is_adapted = is_fitted
        self._coarse_misfits = 0
        self._planned_variance = 0.0  # by the last pilot, which sets the least size of the fresh sample
        self.is_exhausted = False
        self.is_uneven = False  # whether a density that was fitted to weighted failures still has uneven weights
        self.fresh: _Sample | None = None

    def run(self) -> Asking[Estimate | None]:
        """None if no density passed. Called again for a smaller error, it adds to the fresh sample."""
        while not self.is_exhausted:
            if (estimate := (yield from self.next_round())) is not None:
                return estimate
        return None

    def next_round(self) -> Asking[Estimate | None]:
        settings = self._settings
        if self._is_adapted:
            sample = self.fresh = self.fresh or (yield from self._new_sample(is_pilot=False))
            self._is_adapted = yield from self._draw_to_accuracy(sample)
        else:
            sample = yield from self._new_sample(is_pilot=True)
            self._is_adapted = sample.variance <= self._allowed_variance(self._round + 1)
            # A sample that chooses its own size stops early if it lacks the large weights, and is then too low.
            is_uneven = self._is_adapted and settings.uneven_variance < sample.variance < math.inf
            self._planned_variance = settings.spare_samples * sample.variance if is_uneven else 0.0
        figures = {"samples": len(sample.terms), "probability": sample.terms.mean(), "cov": sample.cov}
        figures |= {"tail_index": sample.tail_index, **self.proposal.describe(sample.density)}
        self._context.trace.step(settings.step, **figures)

        if (unreached := self._unreached(sample)) is not None:
            self._is_adapted = False
            self.proposal.add_region(unreached)
        if self._is_adapted and sample is self.fresh:
            return self._conclude(sample)
        self.is_uneven = self._round > 0 and sample.variance > settings.uneven_variance and unreached is None
        if self._sampler.is_coarse and sample is self.fresh and sample.variance > settings.doubtful_variance:
            self._coarse_misfits += 1
        self._round, self.fresh = self._round + 1, None
        self.is_exhausted |= self._round >= settings.most_rounds or self._coarse_misfits >= settings.most_coarse_misfits
        return None

    def _allowed_variance(self, round_number: int) -> float:
        if self._context.budget.calls_left < self._settings.calls_for_round:
            return math.inf
        return self._settings.first_variance * 2 ** (round_number - 1)

    def _new_sample(self, is_pilot: bool) -> Asking[_Sample]:
        settings, sampler = self._settings, self._sampler
        is_exact = not (is_pilot and sampler.is_coarse and self._round)  # the first pilot calibrates the levels
        size = settings.pilot * 2 ** max(self._round - 2, 0)
        if sampler.is_coarse and self._round:
            size = settings.coarse_pilot
        sample = _Sample(self.proposal.fit(), is_exact, self._keeps_draws and not is_pilot, settings)
        draw = yield from self._draw(sample, size)
        self.is_exhausted = is_pilot and not sampler.calibrate(draw)
        return sample

    def _draw_to_accuracy(self, sample: _Sample) -> Asking[bool]:
        """For the present goal and all later ones. Returns whether the density held up."""
        budget, settings = self._context.budget, self._settings
        while sample.variance <= settings.patience * self._allowed_variance(self._round):
            drawn, planned = len(sample.terms), self._planned_variance / budget.rel_error**2
            if drawn >= planned and sample.reaches(budget.rel_error):
                if not budget.go_on():
                    return True
                continue
            needed = max(1.1 * sample.variance / budget.rel_error**2, planned + 1)
            if drawn > 3 * max(needed, settings.pilot):  # ever larger terms keep coming
                break
            yield from self._draw(sample, int(min(max(needed - drawn, drawn / 4), 8 * drawn)))
        return False

    def _draw(self, sample: _Sample, count: int) -> Asking[Draw]:
        """In parts that fit the memory and the budget. Returns the last."""
        sampler, context = self._sampler, self._context
        while True:
            affordable = int(context.budget.calls_left / sampler.calls_each)
            size = max(min(count, self._settings.numbers_at_once // sampler.dim, affordable), 2)
            draw = yield from sampler.draw(sample.density, size, sample.is_exact)
            sample.add(draw)
            self.proposal.remember(draw.points, draw.weights)
            if sample.is_exact and sample.variance < math.inf:
                context.trace.so_far = sample.estimate()
            if (count := count - size) < 2:
                return draw

    def _unreached(self, sample: _Sample) -> Floats | None:
        """Conditional samples come from another method. Where their weights are huge, this one has had no samples."""
        others = self.proposal.conditional_samples
        if not (len(others) and sample.terms.sum() > 0):
            return None
        log_ratios = log_likelihood_ratio(sample.density, others)
        share = np.mean(log_ratios > math.log(0.1 * sample.terms.sum()))
        return others[log_ratios.argmax()] if share > self._settings.unreached_share else None

    def _conclude(self, sample: _Sample) -> Estimate:
        if sample.variance > self._settings.doubtful_variance:
            self._context.trace.warn(
                "No density fitted the failure region closely, so its rarest parts may be missing and the "
                'estimate a little low. Compare with "sus".'
            )
        return sample.estimate()
