"""The cross-entropy method, and its improved form with a smooth indicator.

Uribe, Papaioannou, Marzouk and Straub, "Cross-entropy-based importance sampling with failure-informed
dimension reduction for rare event simulation", sections 2.3 and 2.4.
"""

import math

import numpy as np
from numpy.random import Generator

from rarehpc.arrays import Floats
from rarehpc.estimators.importance import AdaptiveOptions, Batch, ImportanceSampler
from rarehpc.estimators.protocol import Components, Estimation, Fraction, Positive, Trace
from rarehpc.estimators.subset import next_threshold
from rarehpc.model.problem import Shape
from rarehpc.sampling.indicators import INDICATORS, IndicatorName
from rarehpc.sampling.mixtures import Family, fit_density
from rarehpc.sampling.tempering import next_sigma
from rarehpc.sampling.weights import log_indicator, log_mean, weight_cov

_LEAST_SPREADING = 1.5  # a step may always divide the effective sample size by this


class FittingOptions(AdaptiveOptions):
    components: Components = 1
    min_probability: Fraction = 1e-30


class SmoothingOptions(FittingOptions):
    target_cov: Positive = 1.5
    indicator: IndicatorName = "logistic"


class CrossEntropyOptions(FittingOptions):
    family: Family = "vmfn"
    p0: Fraction = 0.1


class ImprovedOptions(SmoothingOptions):
    family: Family = "vmfn"


def cross_entropy(shape: Shape, options: CrossEntropyOptions, rng: Generator, trace: Trace) -> Estimation:
    """(2.12): each density is fitted to the share `p0` of the samples that lies nearest to failure."""
    sampler = ImportanceSampler(shape, options.samples, rng, trace)
    batch = yield from sampler.draw_prior()
    elite = min(max(round(options.p0 * options.samples), 1), options.samples - 1)
    fit = None
    for _ in range(options.max_steps):
        threshold = next_threshold(batch.values, elite)
        inside = batch.values <= threshold
        log_weights = batch.log_ratios + log_indicator(inside)
        trace.step("threshold", threshold=threshold, weight_cov=weight_cov(log_weights))
        if threshold == 0 and fit is None:
            return sampler.plain
        if threshold > 0 and (inside.all() or log_mean(log_weights) < math.log(options.min_probability)):
            break
        fit = fit_density(batch.points, log_weights, options.family, options.components, rng, fit)
        density = fit.defensive()
        batch = yield from sampler.draw(density)
        if threshold == 0:
            return sampler.conclude(density, batch)
    return sampler.give_up()


def improved_cross_entropy(shape: Shape, options: ImprovedOptions, rng: Generator, trace: Trace) -> Estimation:
    """(2.14): each density is fitted to all samples, weighted by a smooth indicator."""
    sampler, smoothing = ImportanceSampler(shape, options.samples, rng, trace), Smoothing(options, trace)
    batch = yield from sampler.draw_prior()
    if smoothing.is_sharp(batch):
        return sampler.plain
    fit = None
    for _ in range(options.max_steps):
        if (log_weights := smoothing.sharpen(batch)) is None:
            break
        fit = fit_density(batch.points, log_weights, options.family, options.components, rng, fit)
        density = fit.defensive()
        batch = yield from sampler.draw(density)
        if smoothing.is_sharp(batch):
            return sampler.conclude(density, batch)
    return sampler.give_up()


class Smoothing:
    """The width of the smooth indicator, from step to step."""

    def __init__(self, options: SmoothingOptions, trace: Trace) -> None:
        self._options, self._trace = options, trace
        self.indicator = INDICATORS[options.indicator]
        self.sigma = math.inf

    def is_sharp(self, batch: Batch) -> bool:
        """Whether the smooth indicator is near enough to the true one to stop."""
        smooth = self.indicator.log_value(np.minimum(batch.values, 0), self.sigma)
        return weight_cov(log_indicator(batch.values <= 0) - smooth) <= self._options.target_cov

    def sharpen(self, batch: Batch) -> Floats | None:
        """The weights at the next width (2.15), or None if they lead nowhere."""

        def log_weights_at(sigma: float) -> Floats:
            return batch.log_ratios + self.indicator.log_value(batch.values, sigma)

        possible = batch.values < np.inf
        if not possible.any():
            return None
        # Where the family fits badly, the weights exceed the target at any width, and (2.15) would stand still.
        present = weight_cov(log_weights_at(self.sigma)[possible])
        target = max(self._options.target_cov, math.sqrt(_LEAST_SPREADING * (1 + present**2) - 1))
        sigma = next_sigma(batch.values, self.sigma, log_weights_at, target)
        if sigma is None:  # even the true indicator is within the target, or g is flat
            sizes = np.abs(batch.values[np.isfinite(batch.values) & (batch.values != 0)])
            if not np.any(batch.values <= 0):
                return None
            sigma = min(self.sigma, 0.1 * sizes.min(initial=1e300))
        self.sigma, log_weights = sigma, log_weights_at(sigma)
        self._trace.step("smooth", sigma=sigma, weight_cov=weight_cov(log_weights))
        return log_weights if log_mean(log_weights) >= math.log(self._options.min_probability) else None
