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


def beta_of(probability: float) -> float:
    """Finite, also for an event that never or always occurs."""
    return float(np.clip(-ndtri(min(probability, 1.0)), -12, 12))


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


def quantile(
    dim: int, target: float, samples: int, rng: Generator, p0: float = 0.1
) -> Asking[tuple[Crossing, Estimate]]:
    """The threshold at which P(g <= t) is about the target, by subset simulation; and that event's failures."""
    points = rng.standard_normal((samples, dim))
    population, sampler = Population(points, (yield Request(points, 0))), ConditionalSampler(None)
    reached, before = 1.0, math.inf
    for _ in range(40):
        share = max(target / reached, p0)
        threshold = float(np.quantile(population.values, share, method="inverted_cdf"))
        inside = np.flatnonzero(population.values <= threshold)
        if share > p0 or not -math.inf < threshold < before:
            break
        reached, before = reached * len(inside) / samples, threshold
        seeds = rng.permutation(inside)[: round(p0 * samples)]
        chains = yield from sampler.run(Subset(0, threshold), population[seeds], Layout(len(seeds), samples, 0), rng)
        population = chains.population
    low, high = np.quantile(population.values, [0.1, 0.9], method="inverted_cdf").tolist()
    rise = beta_of(reached * 0.9) - beta_of(reached * 0.1)
    slope = rise / (high - low) if -math.inf < low < high < math.inf else math.nan
    variance = 4 * (1 - p0) / p0 * (1 - math.log10(reached)) / samples  # four times that of independent samples
    explored = lognormal(reached * len(inside) / samples, math.sqrt(variance))
    failures = with_failures(explored, population.points[inside], np.zeros(len(inside)))
    return Crossing(threshold, slope, -math.inf, math.inf), failures
