"""Drawing lines, and following each one's root from level to level.

A line holds the probability that lies beyond its root. One solve near the root moves it, so it says more than the sign
of a sample does (Koutsourelakis, Pradlwarter and Schuëller, "Reliability of structures in high dimensions, part I").
All that is only a control variate: the finest level is asked for its sign at a random place on the line, and what that
changes is divided by its chance. So the estimate is unbiased even where a line has several roots.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.special import log_ndtr, ndtr, ndtri_exp

from rarehpc.arrays import Floats, Indices
from rarehpc.estimators.importance.line_density import LineDensity
from rarehpc.estimators.importance.line_profile import Profile
from rarehpc.estimators.importance.multilevel_sampler import Draw
from rarehpc.estimators.protocol import Asking, Request
from rarehpc.model.problem import Shape
from rarehpc.sampling.density import log_likelihood_ratio, log_prior
from rarehpc.sampling.resampling import capped

_CALIBRATION_SOLVES = 30
_KEPT_STEPS = 1000
_FIRST_SCATTER, _LEAST_SCATTER = 0.1, 1e-3
_WIDEST_GAP = 1.0  # the deviation of the logarithm of a line's probability, from the first level to the finest
_FURTHEST_SHIFT = 1.0
_SPOT_CHECKS = 0.3  # the share of the finest solves that go anywhere on a line
_SIGN_VARIANCE, _SPOT_VARIANCE = 4.0, 0.03  # that a sign adds: in units of the root's variance, and at least
_LIGHTEST = 0.1  # a line goes on at least as often as one with this share of the mean probability
_LEAST_RATE = 0.02


class NoValueError(Exception):
    """g is minus infinity, as where a solve fails. Only a method that solves its failure samples can weigh that."""


@dataclass(frozen=True)
class _Gap:
    """The root on the finest level less that on a coarser one, as a normal distribution."""

    shift: float
    scatter: float


class _Lines:
    """Those of one draw. `roots` are expected on the finest level, and `rows` are the lines that are still in."""

    def __init__(self, density: LineDensity, count: int, root: float, rng: Generator) -> None:
        points, self._direction = density.sample(count, rng), density.direction
        self._feet = points - np.outer(points @ density.direction, density.direction)
        self.ratios = np.exp(log_likelihood_ratio(density, points))
        self.roots, self.masses, self.terms = np.full(count, root), np.zeros(count), np.zeros(count)
        self.rows, self.chances, self._luck = np.arange(count), np.ones(count), rng.random(count)

    def at(self, rows: Indices, places: Floats) -> Floats:
        return self._feet[rows] + np.outer(places, self._direction)

    def move_roots(self, moves: Floats, scatter: float) -> None:
        self.roots[self.rows] += moves
        masses = self.ratios[self.rows] * ndtr(-self.roots[self.rows] / math.hypot(1, scatter))
        self.correct(masses - self.masses[self.rows])
        self.masses[self.rows] = masses

    def correct(self, changes: Floats) -> None:
        self.terms[self.rows] += changes / self.chances[self.rows]

    def thin(self, chances: Floats) -> None:
        self.chances[self.rows] = np.minimum(self.chances[self.rows], chances)
        self.rows = self.rows[self._luck[self.rows] < self.chances[self.rows]]


class LineSampler:
    is_coarse, calls_each = True, 1.6

    def __init__(self, profile: Profile, levels: list[int], shape: Shape, rng: Generator) -> None:
        self._profile, self._levels, self._shape, self._rng = profile, levels, shape, rng
        self.dim = shape.dim
        self._root = profile.root  # of a typical line, on the first level
        self._steps = [np.empty(0) for _ in levels[1:]]  # by which roots have moved from each level to the next
        self._gaps = [_Gap(0.0, _FIRST_SCATTER) for _ in levels[1:]]
        self._variance: float | None = None  # of a line's probability, over its squared mean

    def draw(self, density: LineDensity, count: int, is_exact: bool) -> Asking[Draw]:
        lines, gaps = _Lines(density, count, self._root + self._gaps[0].shift, self._rng), self._gaps
        _, moves = yield from self._solve(lines, 0, -gaps[0].shift)
        lines.move_roots(moves, gaps[0].scatter)
        self._root = float(np.average(lines.roots, weights=lines.masses + 1e-300)) - gaps[0].shift
        proven = np.zeros(count)
        if is_exact:
            typical = lines.masses.mean()
            for stage in range(1, len(gaps)):
                lines.thin(self._chances(stage, lines, typical))
                _, moves = yield from self._solve(lines, stage, -gaps[stage].shift)
                lines.move_roots(moves, gaps[stage].scatter)
                self._note_steps(stage - 1, moves + gaps[stage - 1].shift - gaps[stage].shift)
            lines.thin(self._chances(len(gaps), lines, typical))
            yield from self._check_signs(lines)
            proven[lines.rows] = (lines.ratios * ndtr(-lines.roots) / lines.chances)[lines.rows]
        beyond = -ndtri_exp(log_ndtr(-lines.roots) - self._rng.exponential(size=count))
        points = lines.at(np.arange(count), beyond)
        return Draw(points, lines.ratios, lines.terms, lines.masses / lines.ratios, proven)

    def calibrate(self, draw: Draw) -> bool:
        """Learn how the roots move between the levels. Returns whether the first tells enough to be of use."""
        if len(self._steps[-1]) < _CALIBRATION_SOLVES / 3:
            return False
        masses = draw.ratios * draw.controls
        self._variance = max(float(np.var(masses / masses.mean())), 1.0)
        self._gaps = [
            _Gap(
                sum(steps.mean() for steps in self._steps[stage:]),
                math.hypot(*(steps.std() for steps in self._steps[stage:]), _LEAST_SCATTER),
            )
            for stage in range(len(self._steps))
        ]
        return self._root * self._gaps[0].scatter <= _WIDEST_GAP and abs(self._gaps[0].shift) <= _FURTHEST_SHIFT

    def _solve(self, lines: _Lines, stage: int, offsets: Floats | float) -> Asking[tuple[Floats, Floats]]:
        """At these offsets from the roots. Returns the values, and how far this level's roots lie from there."""
        level, points = self._levels[stage], lines.at(lines.rows, lines.roots[lines.rows] + offsets)
        values = yield Request(points[:, : self._shape.dims[level]], level)
        if np.isneginf(values).any():
            raise NoValueError
        return values, self._profile.distance_to_root(values)

    def _check_signs(self, lines: _Lines) -> Asking[None]:
        """Mostly where the sign is in doubt, and else as far from the root as failures lie. Both are logistic."""
        gap, count, beta = self._gaps[-1], len(lines.rows), max(self._root, 1.0)
        shares = np.array([1 - _SPOT_CHECKS, _SPOT_CHECKS])
        centres = np.array([-beta * gap.scatter**2, 0.0])
        scales = np.array([0.75 * gap.scatter, max(1 / beta, gap.scatter)])
        kinds = self._rng.choice(2, count, p=shares)
        offsets = self._rng.logistic(centres[kinds], scales[kinds])
        tails = np.exp(-np.abs(offsets[:, None] - centres) / scales)
        densities = (tails / (1 + tails) ** 2) @ (shares / scales)

        values, distances = yield from self._solve(lines, len(self._gaps), offsets)
        priors = np.exp(log_prior((lines.roots[lines.rows] + offsets)[:, None]))
        lines.correct(lines.ratios[lines.rows] * priors / densities * ((values <= 0) - ndtr(offsets / gap.scatter)))
        lines.roots[lines.rows] += offsets + distances
        self._note_steps(-1, offsets + distances + gap.shift)

    def _chances(self, stage: int, lines: _Lines, typical: float) -> Floats:
        """Of reaching this stage: those that minimise variance times cost."""
        priorities = lines.masses[lines.rows] / max(typical, 1e-300) + _LIGHTEST
        if self._variance is None:
            return capped(priorities, _CALIBRATION_SOLVES) if stage == 1 else np.ones(len(priorities))
        # A root that moves by d changes the logarithm of its line's probability by about d times the root.
        doubts = [(self._root * gap.scatter) ** 2 for gap in self._gaps]
        if stage == len(doubts):
            variance = _SIGN_VARIANCE * doubts[-1] + _SPOT_VARIANCE
        else:
            variance = math.expm1(doubts[stage - 1] - doubts[stage])
        costs = [self._shape.costs[level] for level in self._levels]
        return max(math.sqrt(variance / self._variance * costs[0] / costs[stage]), _LEAST_RATE) * priorities

    def _note_steps(self, stage: int, steps: Floats) -> None:
        self._steps[stage] = np.append(self._steps[stage], steps)[-_KEPT_STEPS:]
