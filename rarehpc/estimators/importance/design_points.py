"""The design-point search: every failure region that matters, and the directions in which they lie.

Der Kiureghian and Dakessian, "Multiple design points in first and second-order reliability", give the aim. The starts
here are failures: conditional samples, and *exploration points* from a wider normal. Unlike a method that follows g
downhill, those find a region behind a ridge.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.special import ndtri

from rarehpc.arrays import Floats
from rarehpc.estimators.importance.descent import descend, first_failures, sample_region, unit
from rarehpc.estimators.protocol import Asking, Estimate, Request, Trace, tolerantly
from rarehpc.model.problem import Shape
from rarehpc.sampling.density import add_dimensions, distinct_rows, squared_norms
from rarehpc.sampling.subspace import Subspace


@dataclass(frozen=True)
class SearchSettings:
    """Distances are in standard deviations."""

    exploration_points: int = 200
    exploration_quantile: float = 1.4  # a plane as far out as the known failures is then passed by 8 % of them
    blind_distances: tuple[float, ...] = (2.5, 4.0, 6.0, 8.0)  # to aim at in turn, while no failure is known
    enough_failures: int = 8  # that end those turns
    slack: float = 0.5  # by which a failure may fall short of a region's tangent plane, and still belong to it
    relevant: float = 1.5  # by which a region may lie beyond the nearest, and still matter
    most_regions: int = 24
    most_misses: int = 4  # descents in a row that find nothing new
    most_vain_chains: int = 2  # each costs hundreds of solves
    most_shift: float = 0.6  # of a region between two levels


SEARCH = SearchSettings()


def folded(points: Floats, reach: float) -> Floats:
    """With no input further out than `reach`. Clipping would make inputs tie."""
    return np.where(np.abs(points) > reach, np.sign(points) * (reach - np.abs(points) % 2), points)


def exploration_points(count: int, distance: float, dim: int, rng: Generator) -> Floats:
    """For failure regions about this far out."""
    return folded(max(distance / SEARCH.exploration_quantile, 1) * rng.standard_normal((count, dim)), distance + 2)


class DesignPointSearch:
    """On one `level`, starting from a rough estimate that was `explored` there."""

    def __init__(
        self,
        explored: Estimate,
        level: int,
        shape: Shape,
        rng: Generator,
        trace: Trace,
        settings: SearchSettings = SEARCH,
    ) -> None:
        self._level, self._shape, self._rng, self._trace, self._settings = level, shape, rng, trace, settings
        found = np.empty((0, shape.dims[level])) if explored.failures is None else explored.failures
        self.conditional_samples = add_dimensions(found[distinct_rows(found)[0]], shape.dim, rng)
        self.design_points: list[Floats] = []
        self.subspace = Subspace(shape.dim)
        self.is_complete = True  # or there are more regions than it may follow
        self.has_found_failure = False
        self.has_hidden_region = False  # one that no slope leads to
        self._beta = -float(ndtri(explored.probability))
        self._dismissed: list[Floats] = []  # directions of regions too far out to matter
        self._vain_chains = 0

    @property
    def has_regions(self) -> bool:
        return bool(self.design_points or len(self.conditional_samples))

    def run(self, failures: Floats | None = None, count: int | None = None) -> Asking[bool]:
        """Returns whether this level can stand in for the finest. `failures` are known already."""
        points, values = yield from tolerantly(self._explore(count or self._settings.exploration_points))
        failed = values <= 0
        if self._level < self._shape.finest:
            failed_finest = (yield Request(points, self._shape.finest, tolerant=True)) <= 0
            # Those that fail on the finest level must be among the lowest on this one.
            ranks = np.argsort(np.argsort(values)) / len(values)
            if np.sum(ranks[failed_finest] > failed_finest.mean() + 0.2) > 1:
                return False
            failed |= failed_finest
        return (yield from self.explain(points[failed] if failures is None else np.vstack([points[failed], failures])))

    def explain(self, failures: Floats) -> Asking[bool]:
        """The same, where exploration points have been solved already and these have failed."""
        self.has_found_failure, known = bool(len(failures)), max(len(self.design_points), 1)
        yield from self._cover(np.vstack([self.conditional_samples, failures]))
        # Known regions hide the points that would show another, so several call for a second look.
        while self.is_complete and len(self.design_points) > known:
            known = len(self.design_points)
            points, values = yield from tolerantly(self._explore(self._settings.exploration_points * min(known - 1, 3)))
            yield from self._cover(points[values <= 0])
        self._trace.step("regions", level=self._level, distances=list(map(np.linalg.norm, self.design_points)))
        return self._level == self._shape.finest or (yield from tolerantly(self._agrees_on_finest()))

    def add_region(self, point: Floats) -> None:
        """Take in a failing point that the density has too few samples near."""
        near = point - self.subspace.remainder(point)
        if near.any() and len(self.design_points) < 2 * self._settings.most_regions:
            self.design_points.append(near)

    def _explore(self, count: int) -> Asking[tuple[Floats, Floats]]:
        settings = self._settings
        for distance in [self._beta] if self.has_regions else settings.blind_distances:
            points = exploration_points(count, distance, self._shape.dim, self._rng)
            values = yield Request(self._on_level(points), self._level)
            self._trace.step("scout", level=self._level, distance=distance, failures=np.sum(values <= 0))
            self._beta = distance
            if np.sum(values <= 0) >= settings.enough_failures:
                break
        return points, values

    def _cover(self, failures: Floats) -> Asking[None]:
        """Descend from the failure that the known regions explain least, until that finds nothing new."""
        settings, misses = self._settings, 0
        depths = squared_norms(failures) - 1e9  # how far past a known plane; with none, the nearest goes first
        for point in self.design_points:
            depths = np.maximum(depths, failures @ unit(point) - np.linalg.norm(point))
        while len(failures) and depths.min() < -settings.slack and misses < settings.most_misses:
            if len(self.design_points) == settings.most_regions:
                self.is_complete = False
                return
            chosen, count = depths.argmin(), len(self.design_points)
            planes = yield from self._descend(failures[chosen])
            misses = 0 if len(self.design_points) > count else misses + 1
            for normal, offset in planes:
                depths = np.maximum(depths, failures @ normal - offset)
            depths[chosen] = 0

    def _descend(self, start: Floats) -> Asking[list[tuple[Floats, float]]]:
        """Returns planes beyond which failures need no further look."""
        nearest = min((float(np.linalg.norm(point)) for point in self.design_points), default=math.inf)
        limit = min(self._beta, nearest) + self._settings.relevant
        others = list(map(self._on_level, self.design_points))
        descent = yield from tolerantly(descend(self._on_level(start), others, limit + 1, self._level, self._shape))
        point, distance = self._padded(descent.nearest), float(np.linalg.norm(descent.nearest))
        if (
            others
            and not descent.is_settled
            and distance > limit
            and self._vain_chains < self._settings.most_vain_chains
        ):
            return (yield from self._without_slope(descent.nearest, limit))
        normals = list(map(self._padded, descent.normals))
        planes = [(normals[0], max(descent.offsets[0], self._beta))] if normals else []
        if not descent.is_known and distance > limit:
            self._dismissed += [unit(point), *normals[:1]]
        elif not descent.is_known:
            planes.append((unit(point), distance))
            if all(np.linalg.norm(point - other) > 1 for other in self.design_points):
                self.design_points.append(point)
                self.subspace.add(point, least_sine=0.03)
        if distance <= limit + 1:
            for normal in reversed(normals):
                self.subspace.add(normal)
        return planes

    def _without_slope(self, start: Floats, limit: float) -> Asking[list[tuple[Floats, float]]]:
        """As at a cliff. Markov chains find the middle of the region."""
        states = yield from tolerantly(sample_region(start, self._level, self._rng))
        means = states.mean(axis=0)
        centre, products = self._padded(means.mean(axis=0)), means @ means.T
        # Between different chains, since a chain's own square holds its noise.
        distance = math.sqrt(max(np.mean(products[~np.eye(len(means), dtype=bool)]), 0))
        is_new = all(centre @ unit(other) < 0.8 * distance for other in self.design_points)
        if distance <= limit and is_new:
            self.design_points.append(distance * unit(centre))
            self.subspace.add(centre)
            found = add_dimensions(states[::5].reshape(-1, len(start)), self._shape.dim, self._rng)
            self.conditional_samples = np.vstack([self.conditional_samples, found])
            self.has_hidden_region = True
        else:
            self._vain_chains += 1
        return [(unit(centre), distance)]

    def _agrees_on_finest(self) -> Asking[bool]:
        """Whether the finest level has its regions where this one has, and none in the dismissed directions."""
        if not self.design_points:
            return False
        shift, level = self._settings.most_shift, self._shape.finest
        distances = np.linalg.norm(self.design_points, axis=1)
        relevant = distances.min() + self._settings.relevant - shift
        if self._dismissed and np.any((yield Request(relevant * np.array(self._dismissed), level)) <= 0):
            return False
        ends = distances + 2 * shift
        finest = ends * (yield from first_failures(np.array(self.design_points) * (ends / distances)[:, None], level))
        has_grown = finest < np.minimum(distances - shift, relevant)  # a minor region may move while it stays minor
        return bool(not has_grown.any() and finest.min() < distances.min() + shift)

    def _on_level(self, points: Floats) -> Floats:
        return points[..., : self._shape.dims[self._level]]

    def _padded(self, vector: Floats) -> Floats:
        return np.pad(vector, (0, self._shape.dim - len(vector)))
