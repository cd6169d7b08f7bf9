"""Finding every failure region that matters, and the directions in which they lie."""

import math

import numpy as np
from numpy.random import Generator
from scipy.special import ndtri

from rarehpc.arrays import Floats
from rarehpc.estimators.importance.descent import descend, first_failures, relax, unit
from rarehpc.estimators.protocol import Asking, Estimate, Request, Trace, tolerantly
from rarehpc.model.problem import Shape
from rarehpc.sampling.density import add_dimensions, distinct_rows, squared_norms
from rarehpc.sampling.subspace import Subspace

EXPLORATION_POINTS = 200
_SCOUT_QUANTILE = 1.4  # a plane as far as the known failures is then passed by 8 % of the scouts
_BLIND_DISTANCES = (2.5, 4.0, 6.0, 8.0)
_MARGIN = 0.5  # by which a point may fall short of a region's tangent plane
RELEVANT = 1.5  # by which a region may lie beyond the nearest
MOST_REGIONS = 24
_MOST_MISSES = 4
_VAIN_RELAXATIONS = 2
_MOST_SHIFT = 0.6  # of a region between two levels


def folded(points: Floats, reach: float) -> Floats:
    """With no input further out than `reach`. Clipping would make inputs tie."""
    return np.where(np.abs(points) > reach, np.sign(points) * (reach - np.abs(points) % 2), points)


class DesignPointSearch:
    """`anchors` are the regions' points nearest to the origin, and `witnesses` are samples given failure."""

    def __init__(self, explored: Estimate, level: int, shape: Shape, rng: Generator, trace: Trace) -> None:
        self._level, self._shape, self._rng, self._trace = level, shape, rng, trace
        self._dim = shape.dims[level]
        found = np.empty((0, self._dim)) if explored.failures is None else explored.failures
        self.conditional_samples = add_dimensions(found[distinct_rows(found)[0]], shape.dim, rng)
        self._beta = -float(ndtri(explored.probability))
        self.design_points: list[Floats] = []
        self._dismissed: list[Floats] = []  # directions of regions too far out to matter
        self.subspace = Subspace(shape.dim)
        self.is_complete, self.has_found_failure, self.has_hidden_region = True, False, False
        self._relaxations_left = _VAIN_RELAXATIONS

    def run(self, suspects: Floats | None = None, count: int = EXPLORATION_POINTS) -> Asking[bool]:
        """Returns whether this level can stand in for the finest. `suspects` are known to fail."""
        exploration, values = yield from tolerantly(self._explore(count))
        failed = values <= 0
        if self._level < self._shape.finest:
            failed_finest = (yield Request(exploration, self._shape.finest, tolerant=True)) <= 0
            # Those that fail on the finest level must be among the lowest on this one.
            ranks = np.argsort(np.argsort(values)) / len(values)
            if np.sum(ranks[failed_finest] > failed_finest.mean() + 0.2) > 1:
                return False
            failed |= failed_finest
        return (
            yield from self.explain(
                exploration[failed] if suspects is None else np.vstack([exploration[failed], suspects])
            )
        )

    def explain(self, found: Floats) -> Asking[bool]:
        """The same, where trial points have been solved already and these have failed."""
        self.has_found_failure, known = bool(len(found)), max(len(self.design_points), 1)
        yield from self._cover(np.vstack([self.conditional_samples, found]))
        # Known regions hide the scouts that would show another, so several call for a second look.
        while self.is_complete and len(self.design_points) > known:
            known = len(self.design_points)
            exploration, values = yield from tolerantly(self._explore(EXPLORATION_POINTS * min(known - 1, 3)))
            yield from self._cover(exploration[values <= 0])
        self._trace.step(
            "regions", level=self._level, distances=[np.linalg.norm(point) for point in self.design_points]
        )
        return self._level == self._shape.finest or (yield from tolerantly(self._agrees_on_finest()))

    def investigate(self, point: Floats) -> Asking[None]:
        """Take in a failing point that the density has too few samples near."""
        yield from self._descend(point, [])
        near = point - self.subspace.remainder(point)
        if near.any() and len(self.design_points) < 2 * MOST_REGIONS:
            self.design_points.append(near)

    def _explore(self, count: int) -> Asking[tuple[Floats, Floats]]:
        """Samples of a wider normal. Unlike a method that follows g downhill, they find a region behind a ridge."""
        for distance in [self._beta] if len(self.conditional_samples) or self.design_points else _BLIND_DISTANCES:
            spread = max(distance / _SCOUT_QUANTILE, 1)
            exploration = folded(spread * self._rng.standard_normal((count, self._shape.dim)), distance + 2)
            values = yield Request(exploration[:, : self._dim], self._level)
            self._trace.step("scout", level=self._level, spread=spread, failures=np.sum(values <= 0))
            self._beta = distance
            if np.sum(values <= 0) >= 8:
                break
        return exploration, values

    def _cover(self, suspects: Floats) -> Asking[None]:
        """Descend from the failure that the known regions explain least, until that finds nothing new."""
        depths = squared_norms(suspects) - 1e9  # how far past a known plane; with none, the nearest goes first
        for design_point in self.design_points:
            depths = np.maximum(depths, suspects @ unit(design_point) - np.linalg.norm(design_point))
        misses = 0
        while len(suspects) and depths.min() < -_MARGIN and misses < _MOST_MISSES:
            if len(self.design_points) == MOST_REGIONS:
                self.is_complete = False
                return
            chosen, count = depths.argmin(), len(self.design_points)
            planes = yield from self._descend(suspects[chosen], self.design_points)
            misses = 0 if len(self.design_points) > count else misses + 1
            for normal, offset in planes:
                depths = np.maximum(depths, suspects @ normal - offset)
            depths[chosen] = 0

    def _descend(self, start: Floats, known: list[Floats]) -> Asking[list[tuple[Floats, float]]]:
        """Returns planes beyond which failures need no further look."""
        nearest = min((float(np.linalg.norm(point)) for point in self.design_points), default=math.inf)
        limit = min(self._beta, nearest) + RELEVANT
        others = [point[: self._dim] for point in known]
        descent = yield from tolerantly(descend(start[: self._dim], others, limit + 1, self._level, self._shape))
        point, distance = self._padded(descent.nearest), float(np.linalg.norm(descent.nearest))
        if known and not descent.is_settled and distance > limit and self._relaxations_left:
            return (yield from self._relax(descent.nearest, limit))
        normals = list(map(self._padded, descent.normals))
        planes = [(normals[0], max(descent.offsets[0], self._beta))] if normals else []
        is_new = all(np.linalg.norm(point - other) > 1 for other in self.design_points)
        if distance <= limit and is_new and not descent.is_known:
            self.design_points.append(point)
            self.subspace.add(point, least_sine=0.03)
        if distance <= limit and not descent.is_known:
            planes.append((unit(point), distance))
        elif not descent.is_known:
            self._dismissed += [unit(point), *normals[:1]]
        for normal in normals[::-1] if distance <= limit + 1 else []:
            self.subspace.add(normal)
        return planes

    def _relax(self, start: Floats, limit: float) -> Asking[list[tuple[Floats, float]]]:
        """Where g has no useful slope, as at a cliff, Markov chains find the middle of the region."""
        states = yield from tolerantly(relax(start, self._level, self._rng))
        means = states.mean(axis=0)
        centre, products = self._padded(means.mean(axis=0)), means @ means.T
        # Between different chains, since a chain's own square holds its noise.
        distance = math.sqrt(max(np.mean(products[~np.eye(len(means), dtype=bool)]), 0))
        is_new = all(centre @ unit(other) < 0.8 * distance for other in self.design_points)
        if distance <= limit and is_new:
            self.design_points.append(distance * unit(centre))
            self.subspace.add(centre)
            found = add_dimensions(states[::5].reshape(-1, self._dim), self._shape.dim, self._rng)
            self.conditional_samples, self.has_hidden_region = np.vstack([self.conditional_samples, found]), True
        else:
            self._relaxations_left -= 1
        return [(unit(centre), distance)]

    def _agrees_on_finest(self) -> Asking[bool]:
        """Whether the finest level has its regions where this one has, and none in the dismissed directions."""
        if not self.design_points:
            return False
        if self._dismissed:
            near = (min(map(np.linalg.norm, self.design_points)) + RELEVANT - _MOST_SHIFT) * np.array(self._dismissed)
            if np.any((yield Request(near, self._shape.finest)) <= 0):
                return False
        distances = np.linalg.norm(self.design_points, axis=1)
        ends = distances + 2 * _MOST_SHIFT
        shares = yield from first_failures(
            np.array(self.design_points) * (ends / distances)[:, None], self._shape.finest
        )
        finest = shares * ends
        # A minor region may move as it likes, as long as it stays minor.
        has_grown = finest < np.minimum(distances - _MOST_SHIFT, distances.min() + RELEVANT - _MOST_SHIFT)
        return bool(not has_grown.any() and finest.min() < distances.min() + _MOST_SHIFT)

    def _padded(self, vector: Floats) -> Floats:
        return np.pad(vector, (0, self._shape.dim - len(vector)))
