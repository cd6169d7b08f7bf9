"""Subset simulation, on one level or a hierarchy.

Ullmann and Papaioannou, "Multilevel estimation of rare events", algorithms 1 to 4. On one level the
subsets are nested and every denominator of (3.6) is one, which leaves the method of Au and Beck.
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
    Estimate,
    Estimation,
    Fraction,
    Options,
    Request,
    Samples,
    Trace,
    ask_distinct,
)
from rarehpc.estimators.uncertainty import check_acceptance, check_chain_count, from_chains, warn_too_rare
from rarehpc.model.problem import Shape
from rarehpc.sampling.density import add_dimensions
from rarehpc.sampling.genealogy import Genealogy
from rarehpc.sampling.mcmc import ConditionalSampler, Layout, Population
from rarehpc.sampling.tempering import kept_count, next_threshold
from rarehpc.sampling.weights import log_indicator

_MOST_STEPS = 1000
_SMALL_OVERLAP = 0.2
# Chains start where two levels' subsets overlap, and need moves to reach the rest. Roughly what one makes up for:
_LOG_OVERLAP_PER_MOVE = -0.1


class SubsetOptions(Options):
    samples: Samples = 1000
    p0: Fraction = 0.1
    correlation: Literal["adaptive"] | Annotated[float, Field(ge=0, lt=1)] = "adaptive"
    min_probability: Fraction = 1e-30


@dataclass(frozen=True)
class Subset:
    """The event that g on one level is at most a threshold."""

    level: int
    threshold: float

    def evaluate(self, points: Floats) -> Asking[Floats]:
        return (yield Request(points, self.level))

    def log_factor(self, values: Floats) -> Floats:
        return log_indicator(values <= self.threshold)


class Subsets:
    def __init__(self, shape: Shape, options: SubsetOptions, rng: Generator, trace: Trace) -> None:
        self._shape, self._options, self._rng, self._trace = shape, options, rng, trace
        self._seeds = kept_count(options.p0 * options.samples, options.samples)
        self._sampler = ConditionalSampler(None if options.correlation == "adaptive" else options.correlation)
        self._genealogy = Genealogy(options.samples, moves=1 / options.p0)
        self._log_overlap = 0.0  # summed over the changes of level

    def estimate(self, level: int, burn_in: int) -> Estimation:
        points = self._rng.standard_normal((self._options.samples, self._shape.dims[level]))
        population = Population(points, (yield Request(points, level)))
        coarser: Subset | None = None  # the subset that the population was drawn in, if on another level

        for _ in range(_MOST_STEPS):
            subset = Subset(level, next_threshold(population.values, self._seeds))
            log_weights = subset.log_factor(population.values)
            inside = np.flatnonzero(log_weights == 0)
            self._trace.step("subset", level=level, threshold=subset.threshold, fraction=len(inside) / len(points))
            is_finest = level == self._shape.finest
            if is_finest and coarser is None:
                self._trace.so_far = self._conclude(population)
                if subset.threshold == 0 or len(inside) == len(points):
                    return self._trace.so_far
                if self._genealogy.log_product < math.log(self._options.min_probability):
                    warn_too_rare(self._options.min_probability, self._trace)
                    return self._trace.so_far

            self._genealogy.multiply(log_weights)
            population = yield from self._grow(subset, population, inside, burn_in if coarser else 0)
            if coarser is not None:
                if not (yield from self._divide_by_overlap(coarser, population, burn_in)):
                    return Estimate(math.nan, status="stalled")
                if is_finest and subset.threshold == 0:
                    return self._conclude(population)
                # Fresh chains from the ends of these keep the two factors apart (remark 3.1).
                ends = np.arange(len(points) - min(len(inside), self._seeds), len(points))
                population = yield from self._grow(subset, population, ends, 0)

            coarser = None if is_finest else subset
            if not is_finest:
                level += 1
                points = add_dimensions(population.points, self._shape.dims[level], self._rng)
                population = Population(points, (yield from ask_distinct(points, level)))
        return replace(self._trace.so_far, status="stalled")

    def _conclude(self, population: Population) -> Estimate:
        return from_chains(self._genealogy, population.points, log_indicator(population.values <= 0))

    def _grow(self, subset: Subset, population: Population, candidates: Indices, burn_in: int) -> Asking[Population]:
        seeds = self._rng.permutation(candidates)[: self._seeds]
        layout = Layout(len(seeds), len(population), burn_in)
        chains = yield from self._sampler.run(subset, population[seeds], layout, self._rng)
        self._genealogy.descend(seeds[chains.seed_of])
        self._trace.history[-1]["acceptance"] = chains.acceptance
        check_chain_count(self._seeds, self._options.p0, self._trace)
        is_adaptive = self._options.correlation == "adaptive"
        advice = 'Use sis with kernel = "acs".' if is_adaptive else 'Set correlation = "adaptive".'
        check_acceptance(chains.acceptance, advice, self._trace)
        return chains.population

    def _divide_by_overlap(self, coarser: Subset, population: Population, burn_in: int) -> Asking[bool]:
        """A denominator of (3.6): the share of the new subset that lies in the one before."""
        points = population.points[:, : self._shape.dims[coarser.level]]
        log_weights = coarser.log_factor((yield from ask_distinct(points, coarser.level)))
        overlap = float(np.mean(log_weights == 0))
        self._trace.history[-1]["overlap"] = overlap
        if overlap < _SMALL_OVERLAP:
            self._trace.warn(
                f"The subsets of levels {coarser.level} and {coarser.level + 1} hardly overlap, which biases "
                f"the estimate. Drop the levels below {coarser.level + 1}, or use mlsis."
            )
        if overlap == 0:
            return False
        self._genealogy.multiply(log_weights, power=-1)
        self._log_overlap += math.log(overlap)
        if self._log_overlap < _LOG_OVERLAP_PER_MOVE * (1 + burn_in):
            self._trace.warn(
                f"The levels' subsets are far from nested, and burn_in = {burn_in} is too short for the chains to "
                "fill them, so the estimate may be too low. Raise burn_in, drop the coarsest levels, or use mlsis."
            )
        return True
