"""Where the surrogate fails or may fail, found without a solve: a sampling density, and samples of it."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.random import Generator
from scipy.special import ndtr

from rarehpc.arrays import Floats
from rarehpc.estimators.active_learning.training_set import FEW_INPUTS
from rarehpc.estimators.importance.design_points import DesignPointSearch
from rarehpc.estimators.importance.proposals import MixtureProposal, Proposal
from rarehpc.estimators.protocol import Trace, answered
from rarehpc.estimators.subsets import SubsetOptions, Subsets
from rarehpc.model.problem import Shape
from rarehpc.sampling.density import Density, log_likelihood_ratio
from rarehpc.sampling.gaussian import Gaussian
from rarehpc.sampling.mixtures import Mixture
from rarehpc.sampling.subspace import SubspaceDensity

_BOLDNESS = 2.0  # deviations by which the surrogate is lowered, so that a region in doubt is found too
_COMMON = 0.2  # a probability for which the inputs' own distribution is as good as any
_EXPLORING = SubsetOptions(samples=300, p0=0.2)
_OLDEST = 3
_DRAWN = 2000
_POLISHES = 4  # fits; with few inputs, one is enough
_EVEN_ENOUGH = 3.0  # the weights' relative variance
_CAUTION = 1.5  # the density covers the failures of a surrogate with this much more doubt


class Predicting(Protocol):
    """A Surrogate, or its view of one event of a family."""

    def surface(self, points: Floats, boldness: float) -> Floats: ...

    def margins(self, points: Floats) -> Floats: ...

    def correlations(self, points: Floats) -> Floats: ...

    def unexpected_failures(self, if_safe: float, if_failing: float) -> list[int]: ...


@dataclass(frozen=True)
class Candidates:
    """Independent samples of a density, with the prior over that density and the surrogate's margins."""

    points: Floats
    ratios: Floats
    margins: Floats

    @classmethod
    def draw(cls, density: Density, count: int, surrogate: Predicting, rng: Generator) -> "Candidates":
        points = density.sample(count, rng)
        return cls(points, np.exp(log_likelihood_ratio(density, points)), surrogate.margins(points))

    def __len__(self) -> int:
        return len(self.points)

    @property
    def controls(self) -> Floats:
        """That each point fails."""
        return ndtr(-self.margins[:, 0])

    def probability(self, boldness: float = 0.0) -> float:
        """Of the surrogate, lowered by so many deviations."""
        return float(np.mean(self.ratios * (self.margins[:, 0] <= boldness)))


class ImportanceDensity:
    """Follows the surrogate as it changes. A full search costs more than a fit, so it is not made every time."""

    def __init__(self, dim: int, rng: Generator) -> None:
        self._dim, self._rng = dim, rng
        self.density = prior(dim)
        self.proposal: Proposal | None = None
        self._probability = 0.0
        self.age = 0  # updates since the last search

    def update(self, surrogate: Predicting, failures: Floats) -> Candidates:
        """`failures` are solved points that failed."""
        if self.proposal is not None and self.age < _OLDEST:
            self.age += 1
            candidates = self._refit(self.proposal, surrogate)
            if self._probability / 2 < candidates.probability(_BOLDNESS) < 2 * self._probability:
                return candidates
        return self.search(surrogate, failures)

    def search(self, surrogate: Predicting, failures: Floats) -> Candidates:
        self.age, self.proposal, self.density = 0, self._search_regions(surrogate, failures), prior(self._dim)
        if self.proposal is None:
            return Candidates.draw(self.density, _DRAWN, surrogate, self._rng)
        self._refit(self.proposal, surrogate)
        candidates = self._refit(self.proposal, surrogate)
        self._probability = candidates.probability(_BOLDNESS)
        return candidates

    def polish(self, surrogate: Predicting, failures: Floats, candidates: Candidates) -> Candidates:
        """For an audit: a fresh search, and more fits to more samples while the weights are uneven."""
        if self.age:
            candidates = self.search(surrogate, failures)
        for _ in range(_POLISHES if self._dim > FEW_INPUTS else 1):
            weights = candidates.ratios * candidates.controls
            if self.proposal is None or np.var(weights) <= _EVEN_ENOUGH * weights.mean() ** 2:
                break
            candidates = self._refit(self.proposal, surrogate, 3 * _DRAWN)
        return candidates

    def _search_regions(self, surrogate: Predicting, failures: Floats) -> Proposal | None:
        """None if the surrogate fails nowhere, or so often that the prior is as good as any density."""

        def lowered(points: Floats) -> Floats:
            return surrogate.surface(points, _BOLDNESS) if len(points) else np.empty(0)

        shape = Shape((self._dim,), (1.0,), (False,))
        explored = answered(Subsets(shape, _EXPLORING, self._rng, Trace()).estimate(0, burn_in=0), lowered)
        if explored.probability >= _COMMON:
            return None
        search = DesignPointSearch(explored, 0, shape, self._rng, Trace())
        answered(search.run(failures[lowered(failures) <= 0]), lowered)
        return MixtureProposal(search, self._rng) if search.design_points or len(search.conditional_samples) else None

    def _refit(self, proposal: Proposal, surrogate: Predicting, count: int = _DRAWN) -> Candidates:
        self.density = proposal.fit()
        candidates = Candidates.draw(self.density, count, surrogate, self._rng)
        proposal.remember(candidates.points, candidates.ratios * ndtr(-candidates.margins[:, 0] / _CAUTION))
        return candidates


def prior(dim: int) -> Density:
    return SubspaceDensity(np.eye(1, dim), Mixture([Gaussian(np.zeros(1), np.eye(1))], np.ones(1)), 1.0)
