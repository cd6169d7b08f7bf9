"""Points that do not depend on the surrogate: the initial design, and exploration points far out in all inputs.

Both are Latin hypercubes (McKay, Beckman and Conover, "A comparison of three methods for selecting values of input
variables in the analysis of output from a computer code"). Exploration finds regions that no slope leads to.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from rarehpc.arrays import Floats
from rarehpc.estimators.importance.design_points import folded
from rarehpc.sampling.subspace import WHOLE_SPACE
from rarehpc.surrogates.training_set import TrainingSet


@dataclass(frozen=True)
class Exploration:
    """A *distance* is from the inputs' medians to where failures lie, and a *spread* is a normal's deviation."""

    first_points: int = 20
    first_spread: float = 2.8  # which suits the first distance
    first_distance: float = 3.0
    first_reach: float = 6.0  # of any one input; models break down further out
    farthest: float = 8.0  # distance that points are aimed at
    quantile: float = 1.1  # distance over spread; 14 % of the points then pass a plane at that distance

    def design_sizes(self, dim: int, has_gradient: bool, known: int) -> tuple[int, int]:
        """Of the points near the medians and of the far ones. A linear trend takes more solves than inputs."""
        near = min(dim, WHOLE_SPACE) + 2 if dim <= WHOLE_SPACE or has_gradient else math.ceil(1.1 * dim)
        return max(near - known, 0), self.first_points

    def initial_design(self, sizes: tuple[int, int], dim: int, rng: Generator) -> tuple[Floats, Floats]:
        """The points, and the spread of each."""
        spreads = np.repeat([1.5 if dim <= WHOLE_SPACE else 1.0, self.first_spread], sizes)
        return _latin_normals(spreads, self.first_reach, dim, rng), spreads

    def points(self, count: int, distance: float, dim: int, rng: Generator) -> tuple[Floats, Floats]:
        spreads = np.full(count, max(distance / self.quantile, 1))
        return _latin_normals(spreads, distance + 2, dim, rng), spreads

    def next_distance(self, before: float, guess: float, has_failures: bool) -> float:
        """That of the surrogate's `guess`. While nothing fails, it moves outwards."""
        if guess > 0:
            return float(np.clip(-ndtri(min(guess, 0.5)), 1, self.farthest))
        return before if has_failures else min(before + 1, self.farthest)

    def points_for(self, hits: float) -> int:
        """That add so many expected hits. A handful is not worth a round."""
        points = hits / ndtr(-self.quantile)
        return math.ceil(points) if points > 3 else 0


def expected_hits(training: TrainingSet, distance: float) -> float:
    """How many of the points so far would land in an unknown failure region with a flat boundary this far out."""
    return float(ndtr(-distance / training.spreads[training.spreads > 0]).sum())


def _latin_normals(spreads: Floats, reach: float, dim: int, rng: Generator) -> Floats:
    if not len(spreads):
        return np.empty((0, dim))
    return folded(spreads[:, None] * ndtri(qmc.LatinHypercube(dim, rng=rng).random(len(spreads))), reach)
