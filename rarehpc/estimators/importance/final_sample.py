"""The importance-sampling estimate that the adaptive methods end with, and the checks of its weights."""

import math
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from numpy.random import Generator
from pydantic import Field

from rarehpc.arrays import Floats
from rarehpc.estimators.protocol import Asking, Components, Estimate, Fraction, Options, Request, Samples, Trace
from rarehpc.estimators.uncertainty import binomial, lognormal, with_failures
from rarehpc.model.problem import Shape
from rarehpc.sampling.density import Density, log_likelihood_ratio, squared_norms
from rarehpc.sampling.weights import effective_size, log_indicator, log_mean, normalize, tail_index, weight_cov

_FEWEST_EFFECTIVE = 25
_HEAVY_TAIL = 0.7  # Vehtari, Simpson, Gelman, Yao and Gabry, "Pareto smoothed importance sampling"
_HARMLESS_SHARE = 0.02  # of the largest weight in the estimate
_KEPT_FAILURES_PER_STEP = 50
_USUAL_STEPS = 100


class AdaptiveOptions(Options):
    samples: Samples = 1000
    max_steps: Annotated[int, Field(ge=1)] = _USUAL_STEPS

    @property
    def has_few_steps(self) -> bool:
        return self.max_steps < _USUAL_STEPS

    @property
    def advice_on_stopping(self) -> str:
        """A search that has not arrived after the usual number of steps gains nothing from more."""
        return "Raise max_steps, or use sus." if self.has_few_steps else "Use sus."

    @property
    def for_several_regions(self) -> str:
        """The settings with which the method follows several failure regions. Empty if there are none to change."""
        return ""

    @property
    def advice_on_weights(self) -> str:
        several = self.for_several_regions and f" If it fails in several, set {self.for_several_regions}."
        return f"Use sis or sus. More samples may be enough if g fails in one region.{several}"


class FittingOptions(AdaptiveOptions):
    components: Components = 1
    min_probability: Fraction = 1e-30

    @property
    def for_several_regions(self) -> str:
        return "components to their number" if self.components == 1 else ""


@dataclass(frozen=True)
class Batch:
    """Independent samples of a density, with the weights that make them standard normal."""

    points: Floats
    values: Floats
    log_ratios: Floats

    @property
    def log_weights(self) -> Floats:
        """Their mean is the probability of failure."""
        return self.log_ratios + log_indicator(self.values <= 0)


def mean_of(log_weights: Floats) -> Estimate:
    """At least one weight must be positive."""
    cov = weight_cov(log_weights) / math.sqrt(len(log_weights) - 1)
    return lognormal(math.exp(min(log_mean(log_weights), 0)), cov)


class ImportanceSampler:
    """Draws the batches of one run, keeps `trace.so_far` current, and judges the last batch."""

    def __init__(self, shape: Shape, options: AdaptiveOptions, rng: Generator, trace: Trace) -> None:
        self._shape, self._options, self._rng, self._trace = shape, options, rng, trace
        self._failures_seen = [np.empty((0, shape.dim))]
        self.plain = Estimate(math.nan)  # Monte Carlo, from the first batch

    def draw_prior(self, count: int | None = None) -> Asking[Batch]:
        points = self._rng.standard_normal((count or self._options.samples, self._shape.dim))
        batch = Batch(points, (yield from self.evaluate(points)), np.zeros(len(points)))
        counted = binomial(int(np.sum(batch.values <= 0)), len(points))
        self.plain = self._trace.so_far = with_failures(counted, points, batch.log_weights)
        return batch

    def draw(self, density: Density, count: int | None = None) -> Asking[Batch]:
        points = density.sample(count or self._options.samples, self._rng)
        batch = Batch(points, (yield from self.evaluate(points)), log_likelihood_ratio(density, points))
        self.note(batch)
        return batch

    def evaluate(self, points: Floats) -> Asking[Floats]:
        values = yield Request(points, self._shape.finest)
        self._failures_seen.append(points[np.flatnonzero(values <= 0)[:_KEPT_FAILURES_PER_STEP]])
        return values

    def note(self, batch: Batch) -> None:
        self._trace.so_far = self.plain
        if np.any(batch.values <= 0):
            self._trace.so_far = with_failures(mean_of(batch.log_weights), batch.points, batch.log_weights)

    def give_up(self) -> Estimate:
        """Only the first batch bounds the probability, since later ones may have looked in the wrong place."""
        if not any(map(len, self._failures_seen)):
            return self.plain
        return replace(self._trace.so_far, status="stalled")

    def count_afresh(self) -> Asking[Estimate]:
        """For a first batch that meets the stopping rule already. Lucky ones do so more often, so it cannot count."""
        share = self.plain.probability
        if 0 < share < 1:
            yield from self.draw_prior(max(self._options.samples, math.ceil(_FEWEST_EFFECTIVE / share)))
        return self.plain

    def conclude(self, density: Density, batch: Batch, log_weights: Floats | None = None) -> Estimate:
        """`log_weights` are those of all samples of `density`, if there are more than `batch`."""
        log_weights = batch.log_weights if log_weights is None else log_weights
        if not np.any(batch.values <= 0):
            return self.give_up()
        estimate = with_failures(mean_of(log_weights), batch.points, batch.log_weights)
        size, index = effective_size(log_weights), tail_index(log_weights)
        self._trace.step("estimate", samples=len(log_weights), effective_size=size, tail_index=index)

        advice = self._options.advice_on_weights
        if size < _FEWEST_EFFECTIVE:
            self._trace.warn(
                f"The estimate rests on fewer than {_FEWEST_EFFECTIVE} effective samples, so it may be further off "
                f"than its CoV says. {advice}"
            )
        elif index > _HEAVY_TAIL and normalize(log_weights).max() > _HARMLESS_SHARE:
            self._trace.warn(
                f"The weights have a heavy tail (Pareto index above {_HEAVY_TAIL}), so the estimate may be further "
                f"off than its CoV says. {advice}"
            )
        elif self._misses_failures(density, batch, log_weights):
            self._trace.warn(
                "Earlier steps found failures where the final density has almost no samples, so the estimate may "
                f"leave out a failure region. {advice}"
            )
        return estimate

    def _misses_failures(self, density: Density, batch: Batch, log_weights: Floats) -> bool:
        """Whether a failure seen before, and no further out than the last ones, would outweigh them all."""
        seen = np.concatenate(self._failures_seen)
        seen = seen[squared_norms(seen) <= np.quantile(squared_norms(batch.points[batch.values <= 0]), 0.95)]
        log_total = log_mean(log_weights) + math.log(len(log_weights))
        return bool(np.any(log_likelihood_ratio(density, seen) > log_total))
