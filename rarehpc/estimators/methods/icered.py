"""iCEred: the improved cross-entropy method, in the few directions along which g decides failure.

Uribe, Papaioannou, Marzouk and Straub, "Cross-entropy-based importance sampling with failure-informed
dimension reduction for rare event simulation", algorithms 4.1 and 4.2.
"""

import math
from dataclasses import astuple, dataclass

import numpy as np
from numpy.random import Generator

from rarehpc.arrays import Floats
from rarehpc.estimators.gradients import GradientOptions, ask_gradients
from rarehpc.estimators.importance.final_sample import Batch, ImportanceSampler, mean_of
from rarehpc.estimators.protocol import Asking, Estimation, Positive, Samples, Trace
from rarehpc.estimators.smoothing import Smoothing, SmoothingOptions
from rarehpc.estimators.uncertainty import with_failures
from rarehpc.model.problem import Shape
from rarehpc.sampling.density import log_prior
from rarehpc.sampling.low_rank import leading_directions
from rarehpc.sampling.mixtures import Mixture, fit_density
from rarehpc.sampling.weights import normalize, weight_cov

_NEGLIGIBLE = 1e-3  # the share of (4.7) that is not worth its gradients
_SMALLEST_REFINEMENT = 50
_LARGEST_REFINEMENT = 5000
_MOST_REFINED = 100_000
_KEPT_SAMPLES = 1000
_POOR_WEIGHT_COV = 10.0  # below it, the density is as good as a fit gets, and only more draws lower the CoV


class FailureInformedOptions(SmoothingOptions, GradientOptions):
    samples: Samples = 250
    rank_tolerance: Positive = 0.01
    rel_error: Positive = 0.05


@dataclass(frozen=True)
class _Reduced:
    """(4.2): `inner` along the orthonormal rows of `basis`, and the prior across them."""

    basis: Floats
    inner: Mixture

    def sample(self, count: int, rng: Generator) -> Floats:
        points = rng.standard_normal((count, self.basis.shape[1]))
        points += np.dot(self.inner.sample(count, rng) - points @ self.basis.T, self.basis)
        return points

    def log_density(self, points: Floats) -> Floats:
        reduced = points @ self.basis.T
        return log_prior(points) - log_prior(reduced) + self.inner.log_density(reduced)


def failure_informed(shape: Shape, options: FailureInformedOptions, rng: Generator, trace: Trace) -> Estimation:
    sampler, smoothing = ImportanceSampler(shape, options, rng, trace), Smoothing(options, trace)
    batch = yield from sampler.draw_prior()
    if smoothing.is_sharp(batch) and sampler.plain.cov <= options.rel_error:
        return (yield from sampler.count_afresh())
    for _ in range(options.max_steps):
        if (log_weights := smoothing.sharpen(batch)) is None:
            break
        weights = normalize(log_weights)
        gradients = yield from _weighted_gradients(batch, weights, smoothing, shape, options)
        basis = leading_directions(gradients, 2 * options.rank_tolerance)  # the eigenvectors of H that meet (3.10)
        if not len(basis):
            trace.warn("g had no slope in a step, so the mean of the samples stood in for its gradients. Use ice.")
            mean = weights @ batch.points
            basis = mean[None] / np.linalg.norm(mean)
        trace.history[-1]["rank"] = len(basis)
        # A ratio of densities does not depend on the basis, so the weights need no adjustment (4.9).
        fit = fit_density(batch.points @ basis.T, log_weights, "gaussian", options.components, rng)
        density = _Reduced(basis, fit.defensive())
        batch = yield from sampler.draw(density)
        if smoothing.is_sharp(batch):
            return sampler.conclude(density, *(yield from _refine(sampler, density, batch, options, trace)))
    return sampler.give_up()


def _weighted_gradients(
    batch: Batch, weights: Floats, smoothing: Smoothing, shape: Shape, options: FailureInformedOptions
) -> Asking[Floats]:
    """A matrix M such that M^T M is the estimate (4.7) of H."""
    rows = np.flatnonzero((weights > 0) & np.isfinite(batch.values))
    factors = np.sqrt(weights[rows]) * smoothing.slopes(batch.values[rows])
    order = np.argsort(factors)
    shares = np.cumsum((factors[order] / (factors.max(initial=0) or 1)) ** 2)
    order = order[shares > _NEGLIGIBLE * shares.max(initial=0)]
    rows, factors = rows[order], factors[order]
    gradients = yield from ask_gradients(
        batch.points[rows], batch.values[rows], shape.finest, shape, options.gradient_step
    )
    usable = np.isfinite(gradients).all(axis=1)
    return factors[usable, None] * gradients[usable]


def _refine(
    sampler: ImportanceSampler, density: _Reduced, batch: Batch, options: FailureInformedOptions, trace: Trace
) -> Asking[tuple[Batch, Floats]]:
    """Algorithm 4.2. Returns the first samples, and the weights of all.

    Each request is as large as the CoV so far asks for, so that workers have enough to share.
    """
    log_weights, rel_error = batch.log_weights, options.rel_error
    while (estimate := mean_of(log_weights)).cov > rel_error:
        trace.so_far = with_failures(estimate, batch.points, batch.log_weights)
        drawn = len(log_weights)
        if drawn >= _MOST_REFINED:
            is_poor_fit = weight_cov(log_weights) > _POOR_WEIGHT_COV
            advice = options.advice_on_weights if is_poor_fit else "Use auto with this rel_error."
            trace.warn(f"rel_error = {rel_error} was not reached with {drawn} samples, where refinement ends. {advice}")
            break
        missing = math.ceil(drawn * min(estimate.cov / rel_error, 2) ** 2) - drawn
        count = max(min(missing, drawn, _LARGEST_REFINEMENT), _SMALLEST_REFINEMENT)
        trace.step("refine", samples=drawn, cov=estimate.cov)
        more = yield from sampler.draw(density, count)
        log_weights = np.concatenate([log_weights, more.log_weights])
        if drawn < _KEPT_SAMPLES:
            batch = Batch(*map(np.concatenate, zip(astuple(batch), astuple(more), strict=True)))
    return batch, log_weights
