"""Fitting a sampling density to the failures that a survey and the latest draws have found."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from rarehpc.arrays import Floats
from rarehpc.estimators.importance.design_points import DesignPointSearch
from rarehpc.estimators.protocol import Asking
from rarehpc.sampling.density import Density
from rarehpc.sampling.resampling import resample
from rarehpc.sampling.subspace import SubspaceDensity, fit_defensively

_KEPT_POINTS = 1000
_CHAIN_LENGTH = 8  # distinct witnesses that are worth one independent sample


@dataclass(frozen=True)
class _Sample:
    """Failing points with weights that sum to one, worth `size` independent ones."""

    points: Floats
    weights: Floats
    size: float


class Proposal(ABC):
    """`witnesses` are samples given failure, from Markov chains."""

    def __init__(self, conditional_samples: Floats, rng: Generator) -> None:
        self.conditional_samples, self._rng = conditional_samples, rng
        count = len(conditional_samples)
        self._samples = [_Sample(conditional_samples, np.ones(count) / max(count, 1), count / _CHAIN_LENGTH)]

    def remember(self, points: Floats, weights: Floats) -> None:
        if not weights.sum() > 0:
            return
        rows = np.flatnonzero(weights > 1e-4 * weights.mean())
        weights = weights[rows]
        if len(rows) > _KEPT_POINTS:
            drawn = resample(np.log(weights), _KEPT_POINTS, "systematic", self._rng)
            rows, copies = np.unique(rows[drawn], return_counts=True)
            weights = copies.astype(float)
        weights = weights / weights.sum()
        self._samples.append(_Sample(points[rows], weights, 1 / float(weights @ weights)))
        del self._samples[1:-6]

    def pooled(self) -> tuple[Floats, Floats, float]:
        """The points, weights that sum to one, and the independent samples that they are worth."""
        size = sum(sample.size for sample in self._samples)
        points = np.vstack([sample.points for sample in self._samples])
        weights = np.concatenate([sample.weights * sample.size for sample in self._samples]) / max(size, 1e-9)
        return points, weights, size

    @abstractmethod
    def fit(self) -> Density: ...

    def investigate(self, point: Floats) -> Asking[None]:
        """Take in a failing point that the density has too few samples near."""
        yield from ()

    def describe(self, density: Any) -> dict[str, int]:
        return {}


class MixtureProposal(Proposal):
    def __init__(self, search: DesignPointSearch, rng: Generator) -> None:
        super().__init__(search.conditional_samples, rng)
        self.search = search

    def fit(self) -> SubspaceDensity:
        points, weights, size = self.pooled()
        if len(self._samples) > 1:
            self.search.subspace.learn(points, weights, size)
        return fit_defensively(self.search.subspace, points, weights, size, self.search.design_points, self._rng)

    def investigate(self, point: Floats) -> Asking[None]:
        yield from self.search.investigate(point)
        self.conditional_samples = self.search.conditional_samples

    def describe(self, density: SubspaceDensity) -> dict[str, int]:
        return {"directions": len(density.basis), "components": len(density.inside.components)}
