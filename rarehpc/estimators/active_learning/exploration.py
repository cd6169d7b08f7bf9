"""Points that do not depend on the surrogate: the initial design, and exploration points far out in all inputs.

Exploration finds failure regions that no slope leads to. Its progress is the *coverage*: the share of such regions that
the points so far would have hit. Any solve counts for that, also one of an earlier question.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from rarehpc.arrays import Floats, Indices
from rarehpc.estimators.importance.design_points import folded


@dataclass(frozen=True)
class Exploration:
    """A *distance* is from the inputs' medians to where failures lie, and a *spread* is a normal's deviation."""

    variables: Indices | None = None  # in which a region can hide, if not all: those that reach the solver
    near_points: int = 10  # later points show the trend as well, and lie nearer to failure
    learnt_later: int = 50  # inputs; a trend in more needs a point for each, and rounds of ten would be too many
    first_points: int = 10
    first_distance: float = 3.0
    first_reach: float = 6.0  # of any one input; models break down further out
    reached: float = 3.5  # by known solves in one input, or it gets points of its own
    farthest: float = 8.0  # distance that points are aimed at
    quantile: float = 1.1  # distance over spread; 14 % of the points then pass a plane at that distance
    hit_rate: float = 0.07  # about the share that hit a corner
    corners: int = 1000
    choices: int = 10  # for each point, of which the one that hits the most new corners is taken

    def design_sizes(self, dim: int, has_gradient: bool, known: int) -> tuple[int, int]:
        """Of the points near the medians and of the far ones."""
        dim = dim if self.variables is None else len(self.variables)
        near = max(min(dim + 2, self.near_points), 0 if has_gradient else math.ceil(1.1 * (dim - self.learnt_later)))
        return max(near - known, 0), max(self.first_points - max(known - near, 0), 0)

    def initial_design(self, sizes: tuple[int, int], dim: int, rng: Generator) -> Floats:
        """The far points come last."""
        return _latin_normals(np.repeat([1.5, self.first_distance / self.quantile], sizes), self.first_reach, dim, rng)

    def beyond(self, known: Floats, rng: Generator) -> Floats:
        """Points far out to each side of an input where the `known` solves stop short, as after it was widened."""
        dim = known.shape[1]
        sides = np.vstack([np.eye(dim), -np.eye(dim)])[np.append(known.max(axis=0), -known.min(axis=0)) < self.reached]
        if self.variables is not None:
            sides = sides[sides[:, self.variables[self.variables < dim]].any(axis=1)]
        sides = np.vstack([sides, sides])  # once would hardly tell a region from an outlier
        points = rng.standard_normal((min(len(sides), self.first_points), dim))
        for number, side in enumerate(sides):
            points[number % len(points), side != 0] = side.sum() * rng.uniform(self.reached, self.first_reach)
        return points

    def points(self, count: int, distance: float, solved: Floats, rng: Generator) -> Floats:
        """That add most to the coverage of those that are `solved`."""
        spreads = np.full(self.choices * count, max(distance / self.quantile, 1))
        choices = _latin_normals(spreads, distance + 2, solved.shape[1], rng)
        hits = self._hits(np.vstack([choices, solved]), distance, rng)
        hits, is_missed = hits[: len(choices)], ~hits[len(choices) :].any(axis=0)
        chosen: list[int] = []
        for _ in range(count):
            gains = hits[:, is_missed].sum(axis=1)
            gains[chosen] = -1
            chosen.append(int(gains.argmax()))
            is_missed &= ~hits[chosen[-1]]
        return choices[chosen]

    def coverage(self, solved: Floats, distance: float) -> float:
        """By the same corners every time, so that it moves only with the points and the distance."""
        return float(self._hits(solved, distance, np.random.default_rng(0)).any(axis=0).mean())

    def points_for(self, coverage: float, wanted: float) -> int:
        return math.ceil(math.log((1 - coverage) / (1 - wanted)) / self.hit_rate) if coverage < wanted else 0

    def next_distance(self, before: float, guess: float, has_failures: bool) -> float:
        """That of the surrogate's `guess`. While nothing fails, it moves outwards."""
        if guess > 0:
            return float(np.clip(-ndtri(min(guess, 0.5)), 1, self.farthest))
        return before if has_failures else min(before + 1, self.farthest)

    def _hits(self, points: Floats, distance: float, rng: Generator) -> np.ndarray:
        """Which points lie in which of some random corners, each as likely as a plane at this distance.

        In a corner two conditions must hold at once. Half as many points hit it as pass a plane.
        """
        if self.variables is not None:
            points = points[:, self.variables[self.variables < points.shape[1]]]
        if points.shape[1] < 2:
            return np.column_stack([(side * points > distance).all(axis=1) for side in (-1, 1)])
        normals = np.linalg.qr(rng.standard_normal((self.corners, points.shape[1], 2)))[0]
        normals *= rng.choice([-1, 1], (self.corners, 1, 2))  # QR favours one side
        edge = -ndtri(math.sqrt(ndtr(-distance)))
        return (points @ normals[:, :, 0].T > edge) & (points @ normals[:, :, 1].T > edge)


def _latin_normals(spreads: Floats, reach: float, dim: int, rng: Generator) -> Floats:
    """McKay, Beckman and Conover, "A comparison of three methods for selecting values of input variables"."""
    if not len(spreads):
        return np.empty((0, dim))
    return folded(spreads[:, None] * ndtri(qmc.LatinHypercube(dim, rng=rng).random(len(spreads))), reach)
