"""Drawing lines, and following each one's root from level to level.

A line holds the probability that lies beyond its root. One solve near the root moves it, so it says more than the sign
of a sample does (Koutsourelakis, Pradlwarter and Schuëller, "Reliability of structures in high dimensions, part I").
All that is only the control variate of a two-phase estimate: the finest level is asked for its sign at a random place
on the line. So the estimate is unbiased even where a line has several roots.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.special import log_ndtr, ndtr, ndtri_exp

from rarehpc.arrays import Floats
from rarehpc.estimators.importance.line_density import LineDensity
from rarehpc.estimators.importance.multilevel_sampler import Draw
from rarehpc.estimators.importance.two_phase import TwoPhaseSample
from rarehpc.estimators.protocol import Asking, Request
from rarehpc.model.problem import Shape
from rarehpc.sampling.density import log_likelihood_ratio, log_prior
from rarehpc.sampling.resampling import capped


@dataclass(frozen=True)
class RootSettings:
    calibration_solves: int = 30  # lines that reach every level, before the moves of their roots are known
    kept_moves: int = 1000
    first_scatter: float = 0.1  # of a root between the levels, until it is measured
    least_scatter: float = 1e-3
    widest_gap: float = 1.0  # the deviation of the logarithm of a line's probability, from first level to finest
    furthest_shift: float = 1.0  # of the roots, from the first level to the finest
    spot_checks: float = 0.3  # the share of the finest solves that go anywhere on a line
    sign_variance: float = 4.0  # that a sign adds, in units of the root's variance
    spot_variance: float = 0.03  # that it adds at least
    lightest: float = 0.1  # a line goes on at least as often as one with this share of the mean probability
    least_inclusion: float = 0.02  # which bounds the weight of a correction


ROOTS = RootSettings()


class LinesUnsuitableError(Exception):
    """Its text says why."""


@dataclass(frozen=True)
class Profile:
    """How g falls along one line. From it, a single value on a parallel line tells how far off that line's root is."""

    values: Floats
    distances: Floats
    root: float

    @classmethod
    def measure(cls, mean: Floats, level: int) -> Asking["Profile"]:
        """On the line from the origin through the `mean` failure."""
        distance = np.linalg.norm(mean)
        places = distance + np.linspace(2.5, -2.5, 21)
        values = yield Request(np.outer(places, mean / distance), level, tolerant=True)
        if not (np.isfinite(values).all() and np.all(np.diff(values) > 0) and values[0] < 0 < values[-1]):
            raise LinesUnsuitableError("g does not fall steadily on the way to failure")
        root = float(np.interp(0, values, places))
        return cls(values, root - places, root)

    def distance_to_root(self, values: Floats) -> Floats:
        return np.interp(values, self.values, self.distances)


@dataclass(frozen=True)
class _Gap:
    """The root on the finest level less that of an earlier phase, as a normal distribution."""

    shift: float
    scatter: float


class _Lines(TwoPhaseSample):
    """Those of one draw, with the `roots` that are expected on the finest level, and the probability beyond them."""

    def __init__(self, density: LineDensity, count: int, root: float, rng: Generator) -> None:
        super().__init__(np.zeros(count))
        points, self._direction = density.sample(count, rng), density.direction
        self._feet = points - np.outer(points @ density.direction, density.direction)
        self.ratios = np.exp(log_likelihood_ratio(density, points))
        self.roots = np.full(count, root)

    def at(self, places: Floats, rows: np.ndarray | slice = slice(None)) -> Floats:
        return self._feet[rows] + np.outer(places, self._direction)

    def move_roots(self, moves: Floats, scatter: float) -> None:
        self.roots[self.rows] += moves
        self.update(self.ratios[self.rows] * ndtr(-self.roots[self.rows] / math.hypot(1, scatter)))


class LineSampler:
    """Each but the last of the `levels` moves the roots. The last is the finest, and may also be the one before."""

    calls_each = 1.6

    def __init__(
        self, profile: Profile, levels: list[int], shape: Shape, rng: Generator, settings: RootSettings = ROOTS
    ) -> None:
        self._profile, self._levels, self._shape, self._rng, self._settings = profile, levels, shape, rng, settings
        self.dim = shape.dim
        self.is_coarse = levels[0] < shape.finest
        self._root = profile.root  # of a typical line, on the first level
        self._moves = [np.empty(0) for _ in levels[1:]]  # of roots, from each level to the next
        self._gaps = [_Gap(0.0, settings.first_scatter) for _ in levels[1:]]
        self._variance: float | None = None  # of a line's probability, over its squared mean

    def draw(self, density: LineDensity, count: int, is_exact: bool) -> Asking[Draw]:
        gaps, rng = self._gaps, self._rng
        lines = _Lines(density, count, self._root + gaps[0].shift, rng)
        uniforms = rng.random(count)
        values, moves = yield from self._solve(lines, 0, -gaps[0].shift)
        lines.move_roots(moves, gaps[0].scatter)
        self._root = float(np.average(lines.roots, weights=lines.values + 1e-300)) - gaps[0].shift
        typical, confirmed = lines.values.mean(), np.zeros(count)
        for phase in range(1, len(gaps) if is_exact else 0):
            lines.thin(self._inclusion(phase, lines, typical), uniforms)
            _, moves = yield from self._solve(lines, phase, -gaps[phase].shift)
            lines.move_roots(moves, gaps[phase].scatter)
            self._note_moves(phase - 1, moves + gaps[phase - 1].shift - gaps[phase].shift)
        weights = lines.values.copy()
        if is_exact:
            lines.thin(self._inclusion(len(gaps), lines, typical), uniforms)
            yield from self._check_signs(lines)
            confirmed[lines.rows] = (lines.ratios * ndtr(-lines.roots))[lines.rows] / lines.inclusion
        beyond = -ndtri_exp(log_ndtr(-lines.roots) - rng.exponential(size=count))
        return Draw(density, lines.at(beyond), values, lines.terms, weights, confirmed)

    def calibrate(self, draw: Draw) -> bool:
        settings = self._settings
        if len(self._moves[-1]) < settings.calibration_solves / 3:
            return False
        self._variance = max(float(np.var(draw.weights / draw.weights.mean())), 1.0)
        self._gaps = [
            _Gap(
                sum(moves.mean() for moves in self._moves[phase:]),
                math.hypot(*(moves.std() for moves in self._moves[phase:]), settings.least_scatter),
            )
            for phase in range(len(self._moves))
        ]
        whole = self._gaps[0]
        return self._root * whole.scatter <= settings.widest_gap and abs(whole.shift) <= settings.furthest_shift

    def _solve(self, lines: _Lines, phase: int, offsets: Floats | float) -> Asking[tuple[Floats, Floats]]:
        """At these offsets from the roots. Returns the values, and how far this level's roots lie from there."""
        level, points = self._levels[phase], lines.at(lines.roots[lines.rows] + offsets, lines.rows)
        values = yield Request(points[:, : self._shape.dims[level]], level)
        if np.isneginf(values).any():  # only a method that solves its failure samples can weigh that
            raise LinesUnsuitableError("a solve on a line had no value")
        return values, self._profile.distance_to_root(values)

    def _check_signs(self, lines: _Lines) -> Asking[None]:
        """Mostly where the sign is uncertain, and else as far from the root as failures lie. Both are logistic."""
        gap, rows, beta = self._gaps[-1], lines.rows, max(self._root, 1.0)
        shares = np.array([1 - self._settings.spot_checks, self._settings.spot_checks])
        centres = np.array([-beta * gap.scatter**2, 0.0])
        scales = np.array([0.75 * gap.scatter, max(1 / beta, gap.scatter)])
        kinds = self._rng.choice(2, len(rows), p=shares)
        offsets = self._rng.logistic(centres[kinds], scales[kinds])
        tails = np.exp(-np.abs(offsets[:, None] - centres) / scales)
        densities = (tails / (1 + tails) ** 2) @ (shares / scales)

        values, distances = yield from self._solve(lines, len(self._gaps), offsets)
        ratios = lines.ratios[rows] * np.exp(log_prior((lines.roots[rows] + offsets)[:, None])) / densities
        lines.update(lines.values[rows] + ratios * ((values <= 0) - ndtr(offsets / gap.scatter)))
        lines.roots[rows] += offsets + distances
        self._note_moves(-1, offsets + distances + gap.shift)

    def _inclusion(self, phase: int, lines: _Lines, typical: float) -> Floats:
        """In this phase: those that minimise variance times cost."""
        settings, costs = self._settings, self._shape.costs
        priorities = lines.values[lines.rows] / max(typical, 1e-300) + settings.lightest
        if self._variance is None:
            return capped(priorities, settings.calibration_solves) if phase == 1 else np.ones(len(priorities))
        # A root that moves by d changes the logarithm of its line's probability by about d times the root.
        left = [(self._root * gap.scatter) ** 2 for gap in self._gaps]
        if phase == len(left):
            variance = settings.sign_variance * left[-1] + settings.spot_variance
        else:
            variance = math.expm1(left[phase - 1] - left[phase])
        rate = math.sqrt(variance / self._variance * costs[self._levels[0]] / costs[self._levels[phase]])
        return max(rate, settings.least_inclusion) * priorities

    def _note_moves(self, phase: int, moves: Floats) -> None:
        self._moves[phase] = np.append(self._moves[phase], moves)[-self._settings.kept_moves :]
