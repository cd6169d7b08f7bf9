"""A density of parallel lines, fitted so that each line holds about the same probability of failure."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.linalg import orth

from rarehpc.arrays import Floats
from rarehpc.estimators.importance.descent import unit
from rarehpc.estimators.importance.proposals import Proposal
from rarehpc.sampling.density import denoise_mean, squared_norms
from rarehpc.sampling.gaussian import Gaussian, weighted_moments
from rarehpc.sampling.mixtures import Mixture
from rarehpc.sampling.subspace import SubspaceDensity, shares_of


@dataclass(frozen=True)
class LineDensitySettings:
    significant: float = 3.0  # standard errors, by which an input must differ from the prior to get its own axis
    most_axes: int = 24
    shares: tuple[float, float, float] = (0.6, 0.3, 0.1)  # the fit; as a defence, a wider copy and the design points


LINE_DENSITY = LineDensitySettings()


@dataclass(frozen=True)
class LineDensity(SubspaceDensity):
    """Along the `direction` it is the prior, so a point's weight is that of its whole line."""

    direction: Floats


class LineProposal(Proposal):
    """It looks at the first inputs alone, as many as the `direction` has: the level that it adapts to has no more."""

    def __init__(
        self, direction: Floats, design_points: Floats, rng: Generator, settings: LineDensitySettings = LINE_DENSITY
    ) -> None:
        super().__init__(design_points[:0], rng)  # a line's weight would not show whether it reaches a sample
        self._direction, self._design_points, self._settings = direction, design_points, settings

    def fit(self) -> LineDensity:
        """A normal with the failures' spread across the lines, a wider copy, and the prior at each design point."""
        found, seen = self.failures(), len(self._direction)
        covariance, size = np.eye(seen), max(found.size, 1)
        if len(found.points):
            mean, covariance = weighted_moments(found.points[:, :seen], found.weights)
            self._direction = unit(denoise_mean(mean, np.trace(covariance) / size, self._direction))
        direction = self._direction
        across = np.eye(seen) - np.outer(direction, direction)
        excess = across @ (covariance - np.eye(seen)) @ across
        centres = self._design_points[:, :seen]
        basis = orth(across @ np.vstack([self._telling_directions(excess, size), centres]).T, rcond=1e-6).T
        changes, axes = np.linalg.eigh(basis @ excess @ basis.T)
        basis, origin = axes.T @ basis, np.zeros(len(basis))
        variances = 1 + changes**3 / (changes**2 + len(basis) / size)  # shrunk as far as they are noise
        parts = [
            Gaussian(origin, np.diag(np.sqrt(variances))),
            Gaussian(origin, np.diag(np.sqrt(1.1 + 2.5 * np.maximum(variances - 1, 0)))),
            *(Gaussian(basis @ centre, np.eye(len(basis))) for centre in centres),
        ]
        *of_fits, of_centres = self._settings.shares
        mixture = Mixture(parts, np.append(of_fits, of_centres * shares_of(self._design_points)))
        unseen = found.points.shape[1] - seen
        return LineDensity(np.pad(basis, ((0, 0), (0, unseen))), mixture, 1.0, np.pad(direction, (0, unseen)))

    def describe(self, density: LineDensity) -> dict[str, int]:
        return {"directions": len(density.basis)}

    def _telling_directions(self, excess: Floats, size: float) -> Floats:
        """Where a covariance from `size` samples differs from the prior's by more than noise: axes and eigenvectors."""
        dim = len(excess)
        scores = (squared_norms(excess) * size - dim) / math.sqrt(2 * dim)
        count = int(np.sum(scores - np.median(scores) > self._settings.significant))
        axes = np.argsort(-scores)[: min(count, self._settings.most_axes)]
        changes, vectors = np.linalg.eigh(excess)
        # Pure noise keeps the root of each variance so near to one (Marchenko and Pastur).
        is_telling = np.abs(np.sqrt(np.maximum(1 + changes, 0)) - 1) > 1.1 * math.sqrt(dim / size)
        is_telling[[0, -1] if dim == 2 else -1] = True  # one of them may be the lines' own direction
        return np.vstack([np.eye(dim)[axes], vectors.T[is_telling]])
