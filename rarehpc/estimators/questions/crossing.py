"""Where rough probabilities pass a target."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.random import Generator
from scipy.special import ndtri

from rarehpc.estimators.protocol import Asking, Estimate, Point, Request
from rarehpc.estimators.subsets import Subset
from rarehpc.estimators.uncertainty import lognormal, with_failures
from rarehpc.sampling.mcmc import ConditionalSampler, Layout, Population

_FARTHEST = 12.0  # the beta of an event that never occurs
_KEPT = 0.1  # of the samples, in each step
_STEP_VARIANCE = 36.0  # about what a step adds to the squared CoV, times its samples
_FOR_SLOPE = (0.1, 0.9)  # quantiles of the last samples
_MOST_STEPS = 40


def beta_of(probability: float) -> float:
    return float(np.clip(-ndtri(min(probability, 1.0)), -_FARTHEST, _FARTHEST))


@dataclass(frozen=True)
class Crossing:
    """By interpolation between the scan's points at `low` and `high`. `slope` is that of beta."""

    position: float
    slope: float
    low: float
    high: float


def crossings(scan: list[Point], target: float) -> list[Crossing]:
    """`scan` is in the order of its positions. Those that only the noise of its points can explain count as one."""
    found: list[Crossing] = []
    has_left = True  # whether a point since the last crossing is clearly off the target
    for first, second in pairwise(scan):
        gaps = [beta_of(point.estimate.probability) - beta_of(target) for point in (first, second)]
        has_left |= not first.estimate.interval[0] <= target <= first.estimate.interval[1]
        if (gaps[0] > 0) != (gaps[1] > 0):
            slope = (gaps[1] - gaps[0]) / (second.position - first.position)
            if has_left:
                found.append(Crossing(first.position - gaps[0] / slope, slope, first.position, second.position))
            has_left = False
    return found


def nearest(scan: list[Point], target: float) -> Crossing:
    """In place of a crossing, where the scan has none."""
    betas = [beta_of(point.estimate.probability) for point in scan]
    best = int(np.argmin(np.abs(np.subtract(betas, beta_of(target)))))
    low, high = max(best - 1, 0), min(best + 1, len(scan) - 1)
    slope = (betas[high] - betas[low]) / (scan[high].position - scan[low].position)
    return Crossing(scan[best].position, slope, scan[low].position, scan[high].position)


def quantile(dim: int, target: float, samples: int, rng: Generator) -> Asking[tuple[Crossing, Estimate]]:
    """The threshold at which P(g <= t) is about the target, by subset simulation; and that event's failures."""
    points = rng.standard_normal((samples, dim))
    population, sampler = Population(points, (yield Request(points, 0))), ConditionalSampler(None)
    reached, before = 1.0, math.inf
    for _ in range(_MOST_STEPS):
        share = max(target / reached, _KEPT)
        threshold = float(np.quantile(population.values, share, method="inverted_cdf"))
        inside = np.flatnonzero(population.values <= threshold)
        if share > _KEPT or not -math.inf < threshold < before:
            break
        reached, before = reached * len(inside) / samples, threshold
        seeds = rng.permutation(inside)[: round(_KEPT * samples)]
        chains = yield from sampler.run(Subset(0, threshold), population[seeds], Layout(len(seeds), samples, 0), rng)
        population = chains.population
    low, high = np.quantile(population.values, _FOR_SLOPE, method="inverted_cdf").tolist()
    rise = beta_of(reached * _FOR_SLOPE[1]) - beta_of(reached * _FOR_SLOPE[0])
    slope = rise / (high - low) if -math.inf < low < high < math.inf else math.nan
    explored = lognormal(
        reached * len(inside) / samples, math.sqrt(_STEP_VARIANCE * (1 - math.log10(reached)) / samples)
    )
    failures = with_failures(explored, population.points[inside], np.zeros(len(inside)))
    return Crossing(threshold, slope, -math.inf, math.inf), failures
