"""The cross-entropy method, and its improved form with a smooth indicator.

Uribe, Papaioannou, Marzouk and Straub, "Cross-entropy-based importance sampling with failure-informed
dimension reduction for rare event simulation", sections 2.3 and 2.4.
"""

import math

from numpy.random import Generator

from rarehpc.estimators.importance.final_sample import FittingOptions, ImportanceSampler
from rarehpc.estimators.protocol import Estimation, Fraction, Trace
from rarehpc.estimators.smoothing import Smoothing, SmoothingOptions
from rarehpc.estimators.uncertainty import warn_too_rare
from rarehpc.model.problem import Shape
from rarehpc.sampling.mixtures import Family, fit_density
from rarehpc.sampling.tempering import kept_count, next_threshold
from rarehpc.sampling.weights import log_indicator, log_mean, weight_cov


class CrossEntropyOptions(FittingOptions):
    family: Family = "vmfn"
    p0: Fraction = 0.1


class ImprovedOptions(SmoothingOptions):
    family: Family = "vmfn"


def cross_entropy(shape: Shape, options: CrossEntropyOptions, rng: Generator, trace: Trace) -> Estimation:
    """(2.12): each density is fitted to the share `p0` of the samples that lies nearest to failure."""
    sampler = ImportanceSampler(shape, options, rng, trace)
    batch = yield from sampler.draw_prior()
    elite = kept_count(options.p0 * options.samples, options.samples)
    fit = None
    for _ in range(options.max_steps):
        threshold = next_threshold(batch.values, elite)
        inside = batch.values <= threshold
        log_weights = batch.log_ratios + log_indicator(inside)
        trace.step("threshold", threshold=threshold, weight_cov=weight_cov(log_weights))
        if threshold == 0 and fit is None:
            return (yield from sampler.count_afresh())
        if threshold > 0 and inside.all():
            break
        if threshold > 0 and log_mean(log_weights) < math.log(options.min_probability):
            warn_too_rare(options.min_probability, trace)
            break
        fit = fit_density(batch.points, log_weights, options.family, options.components, rng, fit)
        density = fit.defensive()
        batch = yield from sampler.draw(density)
        if threshold == 0:
            return sampler.conclude(density, batch)
    return sampler.give_up()


def improved_cross_entropy(shape: Shape, options: ImprovedOptions, rng: Generator, trace: Trace) -> Estimation:
    """(2.14): each density is fitted to all samples, weighted by a smooth indicator."""
    sampler, smoothing = ImportanceSampler(shape, options, rng, trace), Smoothing(options, trace)
    batch = yield from sampler.draw_prior()
    if smoothing.is_sharp(batch):
        return (yield from sampler.count_afresh())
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
