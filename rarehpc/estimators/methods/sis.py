"""Sequential importance sampling, on one level or a hierarchy.

Wagner, Latz, Papaioannou and Ullmann, "Multilevel sequential importance sampling for rare event
estimation", algorithms 2.1, 3.1 and 3.2. On one level there is nothing to bridge, which leaves SIS.
"""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Literal

import numpy as np
from numpy.random import Generator
from pydantic import Field

from rarehpc.arrays import Floats, Indices
from rarehpc.estimators.protocol import (
    Asking,
    Components,
    Estimate,
    Estimation,
    Fraction,
    Options,
    Positive,
    Request,
    Samples,
    Trace,
    ask_distinct,
)
from rarehpc.estimators.uncertainty import check_acceptance, check_chain_count, from_chains, warn_too_rare
from rarehpc.model.problem import Shape
from rarehpc.sampling.density import add_dimensions
from rarehpc.sampling.genealogy import Genealogy
from rarehpc.sampling.mcmc import ConditionalSampler, Layout, Population, run_independent
from rarehpc.sampling.proposals import CrossFittedProposals, fold_of
from rarehpc.sampling.resampling import Scheme, resample
from rarehpc.sampling.tempering import (
    is_blind,
    kept_count,
    log_smooth_indicator,
    next_exponent,
    next_sigma,
    next_threshold,
)
from rarehpc.sampling.weights import log_indicator, log_mean, tail_index, weight_cov

_STEPS_AT_COV_1 = 200
_SHORTEST_CHAIN = 3
# Below this, too few distinct samples are left to fit the next independent proposal, which then does worse
# still. One step of conditional sampling breaks that spiral.
_STUCK_ACCEPTANCE = 0.2


class SequentialOptions(Options):
    samples: Samples = 1000
    target_cov: Positive = 1.0
    kernel: Literal["vmfn", "acs", "gaussian"] = "vmfn"
    components: Components = 1
    seed_fraction: Annotated[float, Field(gt=0, le=1)] = 0.1
    burn_in: Annotated[int, Field(ge=0)] = 0
    resampling: Scheme = "multinomial"
    min_probability: Fraction = 1e-30


class MultilevelSequentialOptions(SequentialOptions):
    probe_fraction: Annotated[float, Field(gt=0, le=1)] = 0.1
    level_tolerance: Annotated[float, Field(ge=0)] = 0.0


def sequential_importance_sampling(
    shape: Shape, options: SequentialOptions, rng: Generator, trace: Trace
) -> Estimation:
    return _Sequence(shape, MultilevelSequentialOptions(**dict(options)), rng, trace).estimate(shape.finest)


def multilevel_sequential_importance_sampling(
    shape: Shape, options: MultilevelSequentialOptions, rng: Generator, trace: Trace
) -> Estimation:
    return _Sequence(shape, options, rng, trace).estimate(0)


@dataclass(frozen=True)
class _Tempered:
    """The prior times Phi(-g / sigma) on one level, where g is at most `ceiling`."""

    level: int
    sigma: float
    ceiling: float = math.inf

    def evaluate(self, points: Floats) -> Asking[Floats]:
        return (yield Request(points, self.level))

    def log_factor(self, values: Floats) -> Floats:
        return np.where(values <= self.ceiling, log_smooth_indicator(values, self.sigma), -np.inf)


@dataclass(frozen=True)
class _Bridge:
    """The geometric mean (3.2) of `coarse` and the next level. Values have a column for each."""

    coarse: _Tempered
    coarse_dim: int
    beta: float

    def evaluate(self, points: Floats) -> Asking[Floats]:
        coarse = yield Request(points[:, : self.coarse_dim], self.coarse.level)
        return np.column_stack([coarse, (yield Request(points, self.coarse.level + 1))])

    def log_factor(self, values: Floats) -> Floats:
        coarse, fine = self.coarse.log_factor(values).T
        return (1 - self.beta) * coarse + self.beta * fine


@dataclass(frozen=True)
class _Probe:
    """The next level's values at a few of the samples, extended to its dimension."""

    points: Floats
    rows: Indices
    values: Floats
    cov: float  # of the weights of a bridge in one step
    gap: float  # between the levels' values; a quantile that stands for the standard deviation


class _Sequence:
    _target: _Tempered
    _population: Population

    def __init__(self, shape: Shape, options: MultilevelSequentialOptions, rng: Generator, trace: Trace) -> None:
        self._shape, self._options, self._rng, self._trace = shape, options, rng, trace
        self._genealogy = Genealogy(options.samples, moves=1 / options.seed_fraction + options.burn_in)
        self._sampler = ConditionalSampler()
        self._proposals = None if options.kernel == "acs" else CrossFittedProposals(options.kernel, options.components)
        self._is_stuck = False
        if options.kernel == "acs" and 1 / options.seed_fraction + options.burn_in < _SHORTEST_CHAIN:
            trace.warn(
                "Chains this short hardly leave their seeds, so the estimate may be further off than its CoV says. "
                f"Set seed_fraction = 0.1, or burn_in = {_SHORTEST_CHAIN - 1}."
            )
        self._most_steps = _STEPS_AT_COV_1 / min(options.target_cov, 1)

    def estimate(self, level: int) -> Estimation:
        self._target = _Tempered(level, math.inf)
        points = self._rng.standard_normal((self._options.samples, self._shape.dims[level]))
        self._population = Population(points, (yield Request(points, level)))
        must_temper = True  # first, and after each level update

        while len(self._trace.history) < self._most_steps:
            sigma = self._next_sigma()
            if self._target.level == self._shape.finest:
                if sigma is None:
                    return self._conclude()
                if self._options.max_calls:
                    self._trace.so_far = self._conclude()
            else:
                probe = yield from self._probe()
                if sigma is None and self._is_fine_enough(probe):
                    return self._conclude()
                is_far = probe.cov > self._options.target_cov and not must_temper
                # Not in the paper: under a width below the gap between two levels, the coarse density has no
                # samples where only the fine level fails. The weights then look even, and the estimate is low.
                if sigma is None or is_far or sigma < probe.gap or self._is_blind(sigma):
                    if not (yield from self._bridge(probe)):
                        return Estimate(math.nan, status="stalled")
                    must_temper = True
                    continue
            yield from self._temper(sigma)
            must_temper = False
        return replace(self._conclude(), status="stalled")

    def _optimal_log_weights(self) -> Floats:
        """(2.10)."""
        g = self._population.values
        return log_indicator(g <= 0) - self._target.log_factor(np.minimum(g, 0))

    def _conclude(self) -> Estimate:
        # Phi(-g / sigma) is at least one half on the failure domain.
        estimate = from_chains(self._genealogy, self._population.points, self._optimal_log_weights(), bound=2)
        if self._target.level == self._shape.finest or estimate.failures is None:
            return estimate
        return replace(estimate, failures=add_dimensions(estimate.failures, self._shape.dim, self._rng))

    def _next_sigma(self) -> float | None:
        """(2.9), or None if tempering is finished on this level."""
        options, g = self._options, self._population.values
        if weight_cov(self._optimal_log_weights()) <= options.target_cov:
            return None
        if self._genealogy.log_product < math.log(options.min_probability):
            if self._target.level == self._shape.finest:
                warn_too_rare(options.min_probability, self._trace)
            return None
        present = self._target.log_factor(g)
        return next_sigma(g, self._target.sigma, lambda s: log_smooth_indicator(g, s) - present, options.target_cov)

    def _is_blind(self, sigma: float) -> bool:
        """Not in the paper: where tempering is blind, a step of subset simulation stands in, with bounded weights."""
        if self._target.ceiling < math.inf:  # g has shown that it misleads tempering
            return True
        g = np.append(self._population.values, 0.0)
        log_weights = log_smooth_indicator(g, sigma) - self._target.log_factor(g)
        return is_blind(g[:-1], log_weights[-1] - log_mean(log_weights[:-1]), tail_index(log_weights[:-1]))

    def _temper(self, sigma: float) -> Asking[None]:
        g, previous = self._population.values, self._target
        if self._is_blind(sigma):
            kept = kept_count(len(g) / (1 + self._options.target_cov**2), len(g))
            self._target = replace(previous, ceiling=next_threshold(g, kept))
            self._is_stuck = True  # a density fitted to a subset has too light a tail to find the next one
            self._trace.step("subset", level=previous.level, threshold=self._target.ceiling)
        else:
            self._target = replace(previous, sigma=sigma)
            self._trace.step("temper", level=previous.level, sigma=sigma)
        log_weights = self._target.log_factor(g) - previous.log_factor(g)
        self._population = yield from self._move(self._target, self._population, log_weights)

    def _probe(self) -> Asking[_Probe]:
        """How far the next level is from this one, by section 3.2."""
        level, samples = self._target.level + 1, self._options.samples
        points = add_dimensions(self._population.points, self._shape.dims[level], self._rng)
        rows = self._rng.permutation(samples)[: max(round(self._options.probe_fraction * samples), 2)]
        values = yield from ask_distinct(points[rows], level)
        log_ratios = self._target.log_factor(values) - self._target.log_factor(self._population.values[rows])
        coarse = self._population.values[rows]
        finite = np.isfinite(values) & np.isfinite(coarse)
        gap = float(np.quantile(np.abs(values[finite] - coarse[finite]), 0.68)) if finite.any() else 0.0
        return _Probe(points, rows, values, weight_cov(log_ratios), gap)

    def _is_fine_enough(self, probe: _Probe) -> bool:
        """Remark 3.1. Equal weights show nothing while the density is still the prior, or nothing fails."""
        is_telling = self._target.sigma < math.inf and probe.values.min() <= 0
        if not (is_telling and probe.cov < self._options.level_tolerance):
            return False
        self._trace.warn(
            f"The estimate is that of level {self._target.level}, not the finest, since the next level changed "
            "the weights by less than level_tolerance. The CoV leaves that difference out. Set level_tolerance = 0 "
            "to go on to the finest."
        )
        return True

    def _bridge(self, probe: _Probe) -> Asking[bool]:
        """Algorithm 3.1. Returns whether the next level was reached."""
        coarse, fine = self._target, replace(self._target, level=self._target.level + 1)
        values = np.column_stack([self._population.values] * 2)
        values[probe.rows, 1] = probe.values
        rest = np.setdiff1d(np.arange(len(values)), probe.rows)
        values[rest, 1] = yield from ask_distinct(probe.points[rest], fine.level)
        population, beta = Population(probe.points, values), 0.0

        while len(self._trace.history) < self._most_steps:
            log_ratios = np.diff(coarse.log_factor(population.values)).ravel()
            if log_ratios.max() == -np.inf:
                break
            step = next_exponent(log_ratios, self._options.target_cov, 1 - beta)
            beta = 1.0 if step == 1 - beta else beta + step
            self._trace.step("bridge", level=fine.level, sigma=fine.sigma, beta=beta)
            if beta < 1:
                bridge = _Bridge(coarse, self._shape.dims[coarse.level], beta)
                population = yield from self._move(bridge, population, step * log_ratios)
                continue
            self._target, self._population = fine, Population(population.points, population.values[:, 1])
            if fine.sigma < math.inf:  # the prior is the same on every level
                self._population = yield from self._move(fine, self._population, step * log_ratios)
            return True
        self._trace.warn(
            f"Level {fine.level} is too unlike level {coarse.level} to bridge to. Drop the levels below {fine.level}."
        )
        return False

    def _move(self, target: _Tempered | _Bridge, population: Population, log_weights: Floats) -> Asking[Population]:
        """Count the weights into the estimate, then resample and move to `target` (algorithm 4.1)."""
        options, rng = self._options, self._rng
        self._genealogy.multiply(log_weights)
        seeds = resample(log_weights, max(round(options.seed_fraction * options.samples), 1), options.resampling, rng)
        layout = Layout(len(seeds), options.samples, skip=1 + options.burn_in)
        if self._proposals is None or self._is_stuck:
            self._is_stuck = False
            self._trace.history[-1]["kernel"] = "acs"
            chains = yield from self._sampler.run(target, population[seeds], layout, rng)
        else:
            self._proposals.fit(population.points, log_weights, rng)
            folds = fold_of(population.points[seeds])
            chains = yield from run_independent(
                target, self._proposals.densities, folds, population[seeds], layout, rng
            )
            self._is_stuck = chains.acceptance < _STUCK_ACCEPTANCE
        self._genealogy.descend(seeds[chains.seed_of])
        self._trace.history[-1] |= {"weight_cov": weight_cov(log_weights), "acceptance": chains.acceptance}
        components = 1 if self._proposals is None or options.components == "auto" else options.components
        check_chain_count(len(seeds), options.seed_fraction, self._trace, components)
        advice = "Lower target_cov." if options.kernel == "acs" else 'Set kernel = "acs".'
        check_acceptance(chains.acceptance, advice, self._trace)
        return chains.population
