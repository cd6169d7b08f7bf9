"""CBREE: consensus-based sampling draws an ensemble towards the most likely failures.

Althaus, Papaioannou and Ullmann, "Consensus-based rare event estimation", algorithms 4.1 and 6.1.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from numpy.random import Generator
from pydantic import Field

from rarehpc.arrays import Floats
from rarehpc.estimators.importance.final_sample import AdaptiveOptions, Batch, ImportanceSampler
from rarehpc.estimators.protocol import Asking, Estimation, Positive, Trace
from rarehpc.model.problem import Shape
from rarehpc.sampling.density import log_likelihood_ratio, squared_norms
from rarehpc.sampling.indicators import INDICATORS, IndicatorName
from rarehpc.sampling.mixtures import Family, Mixture, fit_density
from rarehpc.sampling.step_control import StepControl
from rarehpc.sampling.tempering import next_exponent, next_sigma
from rarehpc.sampling.weights import normalize, weight_cov

_HOTTEST = 1e6
_LEAST_FAILING = 0.25


class ConsensusOptions(AdaptiveOptions):
    target_cov: Positive = 1.0
    family: Family = "vmfn"
    indicator: IndicatorName = "logistic"
    step_tolerance: Positive = 1.0
    lipschitz: Positive = 1.0
    window: Literal[0] | Annotated[int, Field(ge=2)] = 2


@dataclass(frozen=True)
class _Consensus:
    """The coefficients (3.9), where c_beta^2 = root^T root."""

    beta: float
    mean: Floats
    root: Floats

    @classmethod
    def of(cls, points: Floats, log_indicators: Floats) -> "_Consensus":
        log_targets = log_indicators - squared_norms(points) / 2
        beta = next_exponent(log_targets, 1.0, _HOTTEST)  # (4.6): weights with a CoV of 1 count as half the samples
        weights = normalize(beta * log_targets)
        mean = weights @ points
        return cls(beta, mean, np.linalg.qr((points - mean) * np.sqrt((1 + beta) * weights)[:, None], mode="r"))

    @property
    def moments(self) -> Floats:
        return np.vstack([self.mean, self.root.T @ self.root])

    def move(self, points: Floats, step: float, rng: Generator) -> Floats:
        """(3.8)."""
        noise = rng.standard_normal((len(points), len(self.root))) @ self.root
        return math.exp(-step) * points - math.expm1(-step) * self.mean + math.sqrt(-math.expm1(-2 * step)) * noise


def consensus_based(shape: Shape, options: ConsensusOptions, rng: Generator, trace: Trace) -> Estimation:
    sampler, indicator = ImportanceSampler(shape, options, rng, trace), INDICATORS[options.indicator]
    batch = yield from sampler.draw_prior()
    unit = _spread(batch.values)
    if unit == 0 or weight_cov(batch.log_weights) <= options.target_cov:
        return (yield from sampler.count_afresh())
    control = yield from _first_step(sampler, batch, unit, options, rng)
    sigma, fit = math.inf, None  # sigma is the paper's 1 / s
    window: deque[tuple[Mixture, float]] = deque(maxlen=options.window)

    for _ in range(options.max_steps):
        g, step = batch.values / unit, control.step
        if g.min() == np.inf:
            break
        sigma = _next_sigma(g, sigma, step, options)
        consensus = _Consensus.of(batch.points, indicator.log_value(g, sigma))
        points = consensus.move(batch.points, step, rng)
        control.advance(consensus.moments, _moments(points))

        fit = fit_density(points, np.zeros(len(points)), options.family, 1, rng, fit)
        if options.family == "vmfn":
            batch = yield from sampler.draw(fit)
        else:
            batch = Batch(points, (yield from sampler.evaluate(points)), log_likelihood_ratio(fit, points))
            sampler.note(batch)
        cov, failing = weight_cov(batch.log_weights), float(np.mean(batch.values <= 0))
        trace.step("consensus", s=1 / sigma, beta=consensus.beta, step_size=step, weight_cov=cov, failing=failing)
        if cov <= options.target_cov:
            return (yield from _conclude(sampler, [fit]))

        window.append((fit, cov))
        if failing < _LEAST_FAILING:  # the CoV of a few failures rises and falls by chance
            window.clear()
        if len(window) == options.window > 0 and _is_rising([cov for _, cov in window]):
            trace.step("divergence")
            return (yield from _conclude(sampler, [fit for fit, _ in window]))
    return sampler.give_up()


def _is_rising(covs: list[float]) -> bool:
    """The divergence check of section 4.6: the sign of the least-squares slope."""
    return bool(np.linspace(-1, 1, len(covs)) @ covs > 0)


def _conclude(sampler: ImportanceSampler, fits: list[Mixture]) -> Estimation:
    """(4.21) and (4.23), from fresh samples: those that the density was fitted to, and stopped on, are biased."""
    density = Mixture([fit.components[0] for fit in fits], np.full(len(fits), 1 / len(fits))).defensive()
    return sampler.conclude(density, (yield from sampler.draw(density)))


def _spread(values: Floats) -> float:
    """The unit in which g is of order one, as the bound on the growth of s assumes. Zero if g is constant."""
    finite = values[np.isfinite(values)]
    if not len(finite) or np.ptp(finite) == 0:
        return 0.0 if np.all(values == values[0]) else float(np.abs(finite).max(initial=0)) or 1.0
    low, high = np.quantile(finite, [0.16, 0.84])
    return float((high - low) / 2 or np.ptp(finite))


def _next_sigma(g: Floats, sigma: float, step: float, options: ConsensusOptions) -> float:
    """(4.3), with s = 1 / sigma growing by at most `lipschitz` x `step`."""
    indicator = INDICATORS[options.indicator]
    present = np.maximum(indicator.log_value(g, sigma), -1e300)
    found = next_sigma(g, sigma, lambda width: indicator.log_value(g, width) - present, options.target_cov)
    return max(found or 0.0, 1 / (1 / sigma + options.lipschitz * step))


def _moments(points: Floats) -> Floats:
    centred = points - points.mean(axis=0)
    return np.vstack([points.mean(axis=0), centred.T @ centred / len(points)])


def _first_step(
    sampler: ImportanceSampler, batch: Batch, unit: float, options: ConsensusOptions, rng: Generator
) -> Asking[StepControl]:
    """(4.19), at the price of one trial update."""
    indicator, sigma = INDICATORS[options.indicator], _next_sigma(batch.values / unit, math.inf, 1, options)
    consensus = _Consensus.of(batch.points, indicator.log_value(batch.values / unit, sigma))
    control = StepControl(_moments(batch.points), consensus.moments, options.step_tolerance)
    points = consensus.move(batch.points, control.step, rng)
    g = (yield from sampler.evaluate(points)) / unit
    if g.min() < np.inf:
        control.start(_moments(points), _Consensus.of(points, indicator.log_value(g, sigma)).moments)
    return control
