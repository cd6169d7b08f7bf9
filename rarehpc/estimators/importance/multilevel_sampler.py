"""Importance samples, solved on the finest level, or on a coarse one with two-phase corrections from the finer ones."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from rarehpc.arrays import Floats
from rarehpc.estimators.importance.two_phase import TwoPhaseSample
from rarehpc.estimators.protocol import Asking, Request
from rarehpc.model.problem import Shape
from rarehpc.sampling.density import Density, log_likelihood_ratio


@dataclass(frozen=True)
class LevelSettings:
    exploring_cost: float = 0.1  # the finest level that costs no more than this explores
    useful_cost: float = 0.3  # a coarse level that costs more saves nothing
    cost_step: float = 3.0  # between the levels that are used
    calibration_solves: int = 100  # on every level, before the gaps between them are known
    kept_solves: int = 1000  # from which the gaps are fitted
    least_variance: float = 1e-5  # of the control variate at a coarse value, however far from zero it is
    least_inclusion: float = 0.02  # which bounds the weight of a correction
    heaviest_ratio: float = 5.0  # times a failure's typical one; a heavier sample gets no more fine solves
    widest_gap: float = 0.18  # of the values' interquartile range; beyond it, a coarse density misses many failures
    caution: float = 1.0  # times the measured gap, by which samples are chosen for fine solves
    most_wrong_signs: float = 0.3  # the share of a coarse level's signs that the finest may overturn
    extra_solves: float = 1.5  # times the optimal number of fine solves, so that the corrections' variance is seen


LEVELS = LevelSettings()


@dataclass(frozen=True, eq=False)
class Draw:
    density: Density
    points: Floats
    values: Floats  # of g on the first level
    terms: Floats  # their mean is an unbiased estimate
    weights: Floats  # as samples given failure, as far as the solves tell
    confirmed: Floats  # the same, but only of points that reached the finest level


class Sampler(Protocol):
    """Of points or of lines."""

    dim: int
    is_coarse: bool
    calls_each: float  # that a sample is taken to need, where the budget limits a draw

    def draw(self, density: Any, count: int, is_exact: bool) -> Asking[Draw]:
        """Unless it `is_exact`, the first level alone is solved, which is enough to adapt a density."""

    def calibrate(self, draw: Draw) -> bool:
        """Learn how the levels differ. Returns whether the first tells enough to be of use."""


def level_hierarchy(shape: Shape, first: int | None = None, settings: LevelSettings = LEVELS) -> list[int]:
    """The levels up to the finest that differ enough in cost to be worth a stop. By default, from one that explores."""
    costs, step = shape.costs, settings.cost_step
    if first is None:
        cheap = [level for level, cost in enumerate(costs) if cost <= settings.exploring_cost]
        first = cheap[-1] if cheap else 0 if costs[0] <= settings.useful_cost else shape.finest
    levels = [first]
    for finer in range(first + 1, shape.finest + 1):
        if finer == shape.finest or step * costs[levels[-1]] <= costs[finer] <= 1 / step:
            levels.append(finer)
    return levels


@dataclass(frozen=True)
class _Gap:
    """The finest level's value minus a coarser one's, near zero, as a logistic distribution."""

    shift: float
    scatter: float

    @classmethod
    def between(cls, coarse: Floats, finest: Floats) -> "_Gap":
        near = np.argsort(np.abs(coarse))[: len(coarse) // 2]
        gaps = finest[near] - coarse[near]
        shift = float(np.median(gaps))
        scatter = float(np.mean(np.abs(gaps - shift))) / math.log(4)
        return cls(shift, max(scatter, 1e-3 * float(np.abs(coarse[near]).mean()), 1e-300))

    def failure_probability(self, coarse: Floats, widening: float = 1.0) -> Floats:
        with np.errstate(over="ignore"):
            return expit(-(coarse + self.shift) / (widening * self.scatter))


class MultilevelSampler:
    """On each of the `levels`, the control variate is the probability that a point with that value fails on the finest.

    The shares that go on to finer levels minimise variance times cost (Giles, "Multilevel Monte Carlo methods").
    """

    calls_each = 1.0

    def __init__(self, levels: list[int], shape: Shape, rng: Generator, settings: LevelSettings = LEVELS) -> None:
        self._levels, self._shape, self._rng, self._settings = levels, shape, rng, settings
        self.dim = shape.dim
        self.is_coarse = len(levels) > 1
        self._solved = np.empty((0, len(levels)))  # the values of points that reached the finest level
        self._gaps: list[_Gap] = []
        self._spread = self._heaviest = math.inf  # the weights' standard deviation, and the largest that counts

    def draw(self, density: Density, count: int, is_exact: bool) -> Asking[Draw]:
        points = density.sample(count, self._rng)
        ratios = np.exp(log_likelihood_ratio(density, points))
        sample, uniforms = TwoPhaseSample(np.zeros(count)), self._rng.random(count)
        values = np.empty((count, len(self._levels)))
        confirmed = np.zeros(count)
        for phase, level in enumerate(self._levels if is_exact else self._levels[:1]):
            if phase:
                rows = sample.rows
                sample.thin(self._inclusion(phase, ratios[rows], values[rows, phase - 1], count), uniforms)
            rows = sample.rows
            values[rows, phase] = yield Request(points[rows, : self._shape.dims[level]], level)
            sample.update(ratios[rows] * self._control(phase, values[rows, phase]))
            if level == self._shape.finest:
                confirmed[rows] = sample.values[rows] / sample.inclusion
                self._solved = np.vstack([self._solved, values[rows]])[-self._settings.kept_solves :]
        return Draw(density, points, values[:, 0], sample.terms, sample.values, confirmed)

    def calibrate(self, draw: Draw) -> bool:
        if not self.is_coarse:
            return True
        settings, is_first = self._settings, not self._gaps
        *coarser, finest = self._solved[np.isfinite(self._solved).all(axis=1)].T
        if len(finest) < settings.calibration_solves / 4 or not np.std(draw.weights) > 0:
            return False
        self._gaps = [_Gap.between(values, finest) for values in coarser]
        self._spread = float(np.std(draw.weights))
        self._heaviest = settings.heaviest_ratio * self._spread**2 / float(draw.weights.mean())
        if not is_first:  # later points were solved because their signs were uncertain, so they are no fair test
            return True
        quartile_range = np.subtract(*np.quantile(coarser[0], [0.75, 0.25]))
        wrong_signs = np.mean((self._control(0, coarser[0]) > 0.5) != (finest <= 0))
        is_close = self._gaps[0].scatter < settings.widest_gap * quartile_range
        return bool(is_close and wrong_signs < settings.most_wrong_signs)

    def _control(self, phase: int, values: Floats) -> Floats:
        if phase >= len(self._gaps):
            return (values <= 0).astype(float)
        return self._gaps[phase].failure_probability(values)

    def _inclusion(self, phase: int, ratios: Floats, values_before: Floats, count: int) -> Floats:
        settings, costs = self._settings, self._shape.costs
        if not self._gaps:
            return np.full(len(ratios), settings.calibration_solves / count)
        controls = self._gaps[phase - 1].failure_probability(values_before, settings.caution)
        deviations = np.minimum(ratios, self._heaviest) * np.sqrt(controls * (1 - controls) + settings.least_variance)
        rate = settings.extra_solves * math.sqrt(costs[self._levels[0]] / costs[self._levels[phase]])
        return np.maximum(rate * deviations / self._spread, settings.least_inclusion)
