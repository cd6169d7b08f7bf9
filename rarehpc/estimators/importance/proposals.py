"""Fitting an importance density to the failures that a search and the latest draws have found."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from rarehpc.arrays import Floats
from rarehpc.estimators.importance.design_points import DesignPointSearch
from rarehpc.sampling.density import Density
from rarehpc.sampling.resampling import resample
from rarehpc.sampling.subspace import SubspaceDensity, fit_defensively


@dataclass(frozen=True)
class ProposalSettings:
    kept_draws: int = 6  # older ones came from poorer densities
    kept_points: int = 1000  # of each draw, which keeps a fit quick
    chain_length: int = 8  # distinct states of Markov chains that are worth one independent sample


PROPOSALS = ProposalSettings()


@dataclass(frozen=True)
class WeightedFailures:
    """The weights sum to one, and the points are worth `size` independent ones."""

    points: Floats
    weights: Floats
    size: float


class Proposal(ABC):
    """`conditional_samples` are of the inputs given failure, from Markov chains."""

    def __init__(self, conditional_samples: Floats, rng: Generator, settings: ProposalSettings = PROPOSALS) -> None:
        self.conditional_samples, self._rng, self._memory = conditional_samples, rng, settings
        count = len(conditional_samples)
        self._from_chains = WeightedFailures(
            conditional_samples, np.ones(count) / max(count, 1), count / settings.chain_length
        )
        self._from_draws: list[WeightedFailures] = []

    def remember(self, points: Floats, weights: Floats) -> None:
        if not weights.sum() > 0:
            return
        rows = np.flatnonzero(weights > 1e-4 * weights.mean())
        weights = weights[rows]
        if len(rows) > self._memory.kept_points:
            drawn = resample(np.log(weights), self._memory.kept_points, "systematic", self._rng)
            rows, copies = np.unique(rows[drawn], return_counts=True)
            weights = copies.astype(float)
        weights = weights / weights.sum()
        self._from_draws.append(WeightedFailures(points[rows], weights, 1 / float(weights @ weights)))
        del self._from_draws[: -self._memory.kept_draws]

    def failures(self) -> WeightedFailures:
        """All that it remembers, each draw by its effective size."""
        parts = [self._from_chains, *self._from_draws]
        size = sum(part.size for part in parts)
        weights = np.concatenate([part.weights * part.size for part in parts]) / max(size, 1e-9)
        return WeightedFailures(np.vstack([part.points for part in parts]), weights, size)

    @abstractmethod
    def fit(self) -> Density: ...

    def add_region(self, point: Floats) -> None:
        """Take in a failing point that the density has too few samples near, if its form allows."""
        return

    def describe(self, density: Any) -> dict[str, int]:
        return {}


class MixtureProposal(Proposal):
    """A defensive Gaussian mixture, in the directions that the search and the failures have shown.

    Hesterberg, "Weighted average importance sampling and defensive mixture distributions".
    """

    def __init__(self, search: DesignPointSearch, rng: Generator) -> None:
        super().__init__(search.conditional_samples, rng)
        self.search = search

    def fit(self) -> SubspaceDensity:
        found, search = self.failures(), self.search
        if self._from_draws:
            search.subspace.learn(found.points, found.weights, found.size)
        return fit_defensively(
            search.subspace, found.points, found.weights, found.size, search.design_points, self._rng
        )

    def add_region(self, point: Floats) -> None:
        self.search.add_region(point)

    def describe(self, density: SubspaceDensity) -> dict[str, int]:
        return {"directions": len(density.basis), "components": len(density.inside.components)}
