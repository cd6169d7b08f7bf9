"""Where the surrogate fails or may fail, found without a solve: an importance density, and weighted samples of it.

Dubourg, Sudret and Deheeger, "Metamodel-based importance sampling for structural reliability analysis".
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy.special import ndtr, ndtri

from rarehpc.arrays import Floats
from rarehpc.estimators.active_learning.events import PredictedEvent
from rarehpc.estimators.importance.design_points import DesignPointSearch
from rarehpc.estimators.importance.proposals import MixtureProposal, Proposal
from rarehpc.estimators.protocol import Trace, answered
from rarehpc.estimators.subsets import SubsetOptions, Subsets
from rarehpc.model.problem import Shape
from rarehpc.sampling.density import Density, log_likelihood_ratio
from rarehpc.sampling.subspace import WHOLE_SPACE, prior


@dataclass(frozen=True)
class DensitySettings:
    largest_error: float = 0.3  # of the surrogate, in beta, that solves and samples are aimed at
    lowered: float = 2.0  # deviations, so that a region that may fail is found too
    widened: float = 1.5  # the density covers the failures of a surrogate with so many times the deviation
    common: float = 0.2  # a probability for which the inputs' own distribution is as good as any
    subset_samples: int = 300
    subset_share: float = 0.2  # short steps, so that few regions are lost
    most_searches: int = 3  # in a row, each with the surrogate lowered by less
    most_updates: int = 3  # between two searches
    candidates: int = 2000
    most_refits: int = 4  # before an estimate; with few inputs, one is enough
    even_enough: float = 3.0  # the weights' relative variance that ends those


DENSITY = DensitySettings()


@dataclass(frozen=True)
class Candidates:
    """Independent samples of a density, with the prior over that density, and the margins that the surrogate claims."""

    points: Floats
    ratios: Floats
    claimed: Floats  # a column for each phase

    @classmethod
    def draw(cls, density: Density, count: int, predicted: PredictedEvent, rng: Generator) -> "Candidates":
        points = density.sample(count, rng)
        return cls(points, np.exp(log_likelihood_ratio(density, points)), predicted.margins(points))

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def margins(self) -> Floats:
        """Those that solves and samples are aimed by.

        Safe points carry up to a million times the probability of failure. With a claim of three deviations there,
        they would draw all solves away from failure, and the surrogate would never get better.
        """
        return self.margins_with(DENSITY.largest_error)

    def margins_with(self, error: float) -> Floats:
        """As claimed, but on the safe side no less than those of a surrogate with this error in beta."""
        claimed = self.claimed[:, 0]
        order = np.argsort(claimed, kind="stable")
        betas = np.empty(len(claimed))  # of all the points with at most this margin
        betas[order] = -ndtri(np.clip(np.cumsum(self.ratios[order]) / len(claimed), 1e-300, 0.999))
        boundary = order[max(int(np.sum(claimed <= 0)) - 1, 0)]
        least = max(claimed[boundary], 0) + (betas[boundary] - betas) / error
        return np.where(self.claimed > 0, np.maximum(self.claimed, least[:, None]), self.claimed)

    def claimed_at(self, margin: float) -> float:
        """What the surrogate claims where the points have this margin."""
        return float(self.claimed[self.margins[:, 0] > margin, 0].min(initial=margin))

    @property
    def controls(self) -> Floats:
        """The control variate: each point's weight, times the probability that it fails."""
        return self.ratios * ndtr(-self.margins[:, 0])

    def probability(self, lowered: float = 0.0) -> float:
        """Of the surrogate, lowered by so many deviations."""
        return float(np.mean(self.ratios * (self.margins[:, 0] <= lowered)))


class ImportanceDensity:
    """Follows the surrogate as it changes. A full search costs more than a fit, so it is not made every time.

    Its methods take solved points that failed, since a search may miss their regions.
    """

    def __init__(self, dim: int, rng: Generator, settings: DensitySettings = DENSITY) -> None:
        self._dim, self._rng, self._settings = dim, rng, settings
        self.density = prior(dim)
        self.proposal: Proposal | None = None
        self._searched = 0.0  # the probability at the last search
        self._updates = 0  # since then
        self._lowered = settings.lowered  # in claimed deviations

    def update(self, predicted: PredictedEvent, failures: Floats) -> Candidates:
        if self.proposal is not None and self._updates < self._settings.most_updates:
            self._updates += 1
            candidates = self._refit(predicted, self._settings.candidates)
            if self._searched / 2 < candidates.probability(self._settings.lowered) < 2 * self._searched:
                return candidates
        return self.search(predicted, failures)

    def search(self, predicted: PredictedEvent, failures: Floats) -> Candidates:
        self._updates = 0
        for _ in range(self._settings.most_searches):
            self.proposal, lowered = self._new_proposal(predicted, failures), self._lowered
            if self.proposal is not None:
                self._refit(predicted, self._settings.candidates)
            candidates = self._refit(predicted, self._settings.candidates)
            if self._lowered > lowered / 2:
                break
        self._searched = candidates.probability(self._settings.lowered)
        return candidates

    def refine(self, predicted: PredictedEvent, failures: Floats, candidates: Candidates) -> Candidates:
        """For an estimate: a fresh search, and more fits to more samples while the weights are uneven."""
        settings = self._settings
        if self._updates:
            candidates = self.search(predicted, failures)
        for _ in range(settings.most_refits if self._dim > WHOLE_SPACE else 1):
            controls = candidates.controls
            if self.proposal is None or np.var(controls) <= settings.even_enough * controls.mean() ** 2:
                break
            candidates = self._refit(predicted, 3 * settings.candidates)
        return candidates

    def _new_proposal(self, predicted: PredictedEvent, failures: Floats) -> Proposal | None:
        """None if the surrogate fails nowhere, or so often that the prior is as good as any density."""

        def lowered(points: Floats) -> Floats:
            return predicted.lowered(points, self._lowered)

        shape, rng = Shape((self._dim,), (1.0,), (False,)), self._rng
        options = SubsetOptions(samples=self._settings.subset_samples, p0=self._settings.subset_share)
        explored = answered(Subsets(shape, options, rng, Trace()).estimate(0, burn_in=0), lowered)
        if explored.probability >= self._settings.common:
            return None
        search = DesignPointSearch(explored, 0, shape, rng, Trace())
        answered(search.run(failures[lowered(failures) <= 0]), lowered)
        return MixtureProposal(search, rng) if search.has_regions else None

    def _refit(self, predicted: PredictedEvent, count: int) -> Candidates:
        self.density = prior(self._dim) if self.proposal is None else self.proposal.fit()
        drawn = Candidates.draw(self.density, count, predicted, self._rng)
        self._lowered = drawn.claimed_at(self._settings.lowered)
        if self.proposal is not None:
            self.proposal.remember(drawn.points, drawn.ratios * ndtr(-drawn.margins[:, 0] / self._settings.widened))
        return drawn
