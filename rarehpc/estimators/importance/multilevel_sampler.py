"""Fresh importance samples, judged on the finest level or by a coarse one with corrections."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from rarehpc.arrays import Floats
from rarehpc.estimators.protocol import Asking, Request
from rarehpc.model.problem import Shape
from rarehpc.sampling.density import Density, log_likelihood_ratio

_CALIBRATION_SOLVES = 100
_KEPT_SOLVES = 1000
_COST_STEP = 3.0  # between the levels that are used
_LEAST_DOUBT = 1e-5  # a variance that no coarse value gets below, however far from zero
_LEAST_CHANCE = 0.02
_CAP = 5.0  # on a ratio, in units of a failure's typical one
# Of the values' interquartile range. Beyond it, the coarse level's density misses many of the finest's failures.
_WIDEST_GAP = 0.18
_CAUTION = 1.5  # more fine solves than are optimal, so that the corrections' own variance is seen


@dataclass(frozen=True)
class Draw:
    points: Floats
    ratios: Floats  # the prior over the density
    terms: Floats  # their mean is an unbiased estimate
    controls: Floats  # that a point fails on the finest level
    proven: Floats  # weights of those that did, as samples given failure


class Sampler(Protocol):
    """A Drawer of samples, or one of lines."""

    dim: int
    is_coarse: bool
    calls_each: float  # that a draw is taken to need for each sample, where the budget limits its size

    def draw(self, density: Any, count: int, is_exact: bool) -> Asking[Draw]: ...

    def calibrate(self, draw: Draw) -> bool: ...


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

    def belief(self, coarse: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return expit(-(coarse + self.shift) / self.scatter)


def level_hierarchy(level: int, shape: Shape) -> list[int]:
    """The levels from this one to the finest that differ enough in cost to be worth a stop."""
    levels = [level]
    for finer in range(level + 1, shape.finest + 1):
        if finer == shape.finest or _COST_STEP * shape.costs[levels[-1]] <= shape.costs[finer] <= 1 / _COST_STEP:
            levels.append(finer)
    return levels


@dataclass(frozen=True)
class Batch:
    density: Density
    points: Floats
    values: Floats


class MultilevelSampler:
    """From a coarse `level`, a point goes on to each finer one only with a known chance.

    There its term gains ratio x (new belief - old belief) / chance. On average that leaves the finest
    level's own term, whatever the beliefs are. Good beliefs only make it cheap.

    A list of `kept` batches gets each draw, with its values on `level`.
    """

    calls_each = 1.0

    def __init__(self, level: int, shape: Shape, rng: Generator, kept: list[Batch] | None = None) -> None:
        self._kept = kept
        self._shape, self._rng, self._levels = shape, rng, level_hierarchy(level, shape)
        self.dim = shape.dim
        self.is_coarse = level < shape.finest
        self._solved = np.empty((0, len(self._levels)))  # the values of points that reached the finest level
        self._gaps: list[_Gap] = []
        self._spread = self._largest_ratio = math.inf

    def draw(self, density: Density, count: int, is_exact: bool) -> Asking[Draw]:
        points = density.sample(count, self._rng)
        ratios = np.exp(log_likelihood_ratio(density, points))
        values = np.empty((count, len(self._levels)))
        rows, chances, luck = np.arange(count), np.ones(count), self._rng.random(count)
        terms, controls, proven = np.zeros((3, count))
        for stage, level in enumerate(self._levels):
            values[rows, stage] = yield Request(points[rows, : self._shape.dims[level]], level)
            new, doubts = self._believe(stage, values[rows, stage], ratios[rows])
            terms[rows] += ratios[rows] * (new - controls[rows]) / chances[rows]
            controls[rows] = new
            if level == self._shape.finest:
                proven[rows] = ratios[rows] * new / chances[rows]
                self._solved = np.vstack([self._solved, values[rows]])[-_KEPT_SOLVES:]
            if level == self._shape.finest or not is_exact:
                break
            chances[rows] = np.minimum(chances[rows], self._chances(stage + 1, ratios[rows], doubts, count))
            rows = rows[luck[rows] < chances[rows]]
        if self._kept is not None:
            self._kept.append(Batch(density, points, values[:, 0]))
        return Draw(points, ratios, terms, controls, proven)

    def calibrate(self, draw: Draw) -> bool:
        """Learn how the levels differ near zero. Returns whether the coarsest tells enough to be of use."""
        if not self.is_coarse:
            return True
        *coarser, finest = self._solved[np.isfinite(self._solved).all(axis=1)].T
        weights = draw.ratios * draw.controls
        if len(finest) < _CALIBRATION_SOLVES / 4 or not np.std(weights) > 0:
            return False
        is_first, self._gaps = not self._gaps, [_Gap.between(values, finest) for values in coarser]
        self._spread = float(np.std(weights))
        self._largest_ratio = _CAP * self._spread**2 / float(weights.mean())
        # Later points were solved because they were in doubt, so only the first ones are a fair test.
        if not is_first:
            return True
        is_close = self._gaps[0].scatter < _WIDEST_GAP * np.subtract(*np.quantile(coarser[0], [0.75, 0.25]))
        return bool(is_close and np.mean((self._gaps[0].belief(coarser[0]) > 0.5) != (finest <= 0)) < 0.3)

    def _believe(self, stage: int, values: Floats, ratios: Floats) -> tuple[Floats, Floats]:
        """The chance of failure on the finest level, and its deviation."""
        if stage >= len(self._gaps):
            return (values <= 0).astype(float), np.zeros(len(values))
        controls = self._gaps[stage].belief(values)
        doubts = np.sqrt(controls * (1 - controls) + _LEAST_DOUBT)
        # A point that would outweigh many failures lies far on the safe side, however small its coarse value.
        discounts = self._largest_ratio / np.maximum(ratios, self._largest_ratio)
        return np.where(controls > 0.5, controls, controls * discounts), doubts

    def _chances(self, stage: int, ratios: Floats, doubts: Floats, count: int) -> Floats:
        """Those that minimise variance times cost."""
        if not self._gaps:
            return np.full(len(ratios), _CALIBRATION_SOLVES / count)
        rate = _CAUTION * math.sqrt(self._shape.costs[self._levels[0]] / self._shape.costs[self._levels[stage]])
        return np.maximum(rate * np.minimum(ratios, self._largest_ratio) * doubts / self._spread, _LEAST_CHANCE)
