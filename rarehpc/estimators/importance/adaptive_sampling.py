"""Rounds of fitting a density and drawing from it, until one passes its checks and reaches the accuracy."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.estimators.budget import Budget
from rarehpc.estimators.importance.multilevel_sampler import Draw, Sampler
from rarehpc.estimators.importance.proposals import Proposal
from rarehpc.estimators.protocol import Asking, Estimate, Trace
from rarehpc.estimators.uncertainty import from_terms, with_failures
from rarehpc.sampling.density import Density, log_likelihood_ratio
from rarehpc.sampling.weights import tail_index

_PILOT = 400
_COARSE_PILOTS = 4
_MOST_LETDOWNS = 2
_FIRST_VARIANCE = 3.0  # of one term over the squared mean, that ends the adaptation; it doubles with each round
_UNEVEN_VARIANCE = 6.0
_DOUBTFUL_VARIANCE = 40.0
_BATCH_NUMBERS = 2**22
_KEPT_POINTS = 1000
_HEAVY_TAIL = 0.5
_UNSEEN_SHARE = 0.03

OtherWay = Callable[[], Asking[Estimate | None]]


class _Tally:
    """The terms of one density. It keeps few points, so memory does not grow with the accuracy."""

    def __init__(self, is_exact: bool) -> None:
        self.is_exact = is_exact  # or from the coarse level alone, which is enough to adapt to
        self.terms = np.empty(0)
        self.heaviest: Floats | None = None
        self.failures: list[tuple[Floats, Floats]] = []

    def add(self, draw: Draw) -> None:
        if np.abs(draw.terms).max() > np.abs(self.terms).max(initial=0):
            self.heaviest = draw.points[np.abs(draw.terms).argmax()]
        self.terms = np.append(self.terms, draw.terms)
        if sum(len(points) for points, _ in self.failures) < 2 * _KEPT_POINTS:
            self.failures.append((draw.points[draw.proven > 0], np.log(draw.proven[draw.proven > 0])))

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

    def is_heavy(self, rel_error: float) -> bool:
        """Whether one term makes much of the allowed error, and larger ones are to be expected."""
        is_large = np.abs(self.terms).max() > 0.4 * min(rel_error, 0.1) * self.terms.sum()
        return bool(is_large and not self.tail_index < _HEAVY_TAIL)

    def estimate(self) -> Estimate:
        points, log_weights = map(np.concatenate, zip(*self.failures, strict=True))
        mean = float(self.terms.mean())
        return with_failures(replace(from_terms(mean, self.terms - mean), cov=self.cov), points, log_weights)


class AdaptiveSampling:
    """The first density is only a pilot, unless the fitter `is_informed` by weighted failures already.

    `other_way` is tried once, when a density that was fitted to weighted failures still leaves the weights uneven.
    """

    _name, _most = "importance", 8
    _patience = 3.0  # a round that is under way goes on until its variance is this much worse

    def __init__(
        self,
        proposal: Proposal,
        sampler: Sampler,
        budget: Budget,
        trace: Trace,
        *,
        is_informed: bool = False,
        other_way: OtherWay | None = None,
    ) -> None:
        self._other_way = other_way
        self.proposal, self.sampler, self._budget, self._trace = proposal, sampler, budget, trace
        self._number = int(is_informed)
        self._letdowns = 0  # densities that suited the coarse level, but not the finest
        self._passed: tuple[Density, _Tally] | None = None

    @property
    def _rel_error(self) -> float:
        return self._budget.rel_error

    @property
    def density(self) -> Density | None:
        """The one that passed."""
        return None if self._passed is None else self._passed[0]

    def run(self) -> Asking[Estimate | None]:
        """None if no density passed. Only the samples of the last one count, so its error bar is a real one.

        Called again for a later goal, it adds to those samples.
        """
        while self._number <= self._most and self._letdowns < _MOST_LETDOWNS:
            allowed_variance = self._allowed_variance()
            if self._passed is None:
                density = self.proposal.fit()
                tally = _Tally(is_exact=self._number == 0 or not self.sampler.is_coarse)
                size = _PILOT * (_COARSE_PILOTS if not tally.is_exact else 2 ** max(self._number - 2, 0))
                if not self.sampler.calibrate((yield from self._draw(density, tally, size))):
                    return None
                is_last = self._number > 0 and tally.variance <= allowed_variance
                if is_last and not tally.is_exact:
                    density, tally = self._after_pilot(density), _Tally(is_exact=True)
                    yield from self._draw(density, tally, size)
            else:
                (density, tally), is_last, self._passed = self._passed, True, None
            if is_last:
                is_last = yield from self._finish(density, tally, self._patience * allowed_variance)
                if self.sampler.is_coarse and not is_last and tally.variance > _DOUBTFUL_VARIANCE:
                    self._letdowns += 1
            unseen = self._unseen_witness(density, tally)
            figures = {"samples": len(tally.terms), "probability": tally.terms.mean(), "cov": tally.cov}
            self._trace.step(self._name, **figures, tail_index=tally.tail_index, **self.proposal.describe(density))
            if is_last and unseen is None:
                if tally.variance > _DOUBTFUL_VARIANCE:
                    self._trace.warn(
                        "No density fitted the failure region closely, so its rarest parts may be missing and the "
                        'estimate a little low. Compare with "sus".'
                    )
                self._passed = density, tally
                return tally.estimate()
            if self._other_way and self._number and tally.variance > _UNEVEN_VARIANCE and unseen is None:
                other_way, self._other_way = self._other_way, None
                if (estimate := (yield from other_way())) is not None:
                    return estimate
            if unseen is not None:
                yield from self.proposal.investigate(unseen)
            if tally.heaviest is not None and tally.is_heavy(self._rel_error) and tally.variance > _UNEVEN_VARIANCE:
                yield from self.proposal.investigate(tally.heaviest)
            self._number += 1
        return None

    def _allowed_variance(self) -> float:
        return _FIRST_VARIANCE * 2 ** (self._number - 1)

    def _after_pilot(self, density: Density) -> Density:
        """The density to go on with, once this one has passed on the coarse level."""
        return density

    def _finish(self, density: Density, tally: _Tally, allowed_variance: float) -> Asking[bool]:
        while tally.variance <= allowed_variance:
            drawn, needed = len(tally.terms), 1.1 * tally.variance / self._rel_error**2
            if tally.cov <= self._rel_error and not tally.is_heavy(self._rel_error):
                return True
            if drawn > 3 * max(needed, _PILOT):
                break
            yield from self._draw(density, tally, int(min(max(needed - drawn, drawn / 4), 8 * drawn)))
        return False

    def _draw(self, density: Density, tally: _Tally, count: int) -> Asking[Draw]:
        while True:
            size = min(count, max(_BATCH_NUMBERS // self.sampler.dim, 2))
            size = max(min(size, int(self._budget.calls_left / self.sampler.calls_each)), 2)
            draw = yield from self.sampler.draw(density, size, tally.is_exact)
            tally.add(draw)
            self.proposal.remember(draw.points, draw.ratios * draw.controls)
            if tally.is_exact and tally.variance < math.inf:
                self._trace.so_far = tally.estimate()
            if (count := count - len(draw.points)) < 2:
                return draw

    def _unseen_witness(self, density: Density, tally: _Tally) -> Floats | None:
        """Witnesses come from another method. Where their weights are huge, this one has had no samples."""
        conditional_samples = self.proposal.conditional_samples
        if not (len(conditional_samples) and tally.terms.sum() > 0):
            return None
        log_ratios = log_likelihood_ratio(density, conditional_samples)
        unseen = np.mean(log_ratios > math.log(0.1 * tally.terms.sum()))
        return conditional_samples[log_ratios.argmax()] if unseen > _UNSEEN_SHARE else None
