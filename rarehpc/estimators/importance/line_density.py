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

_SIGNIFICANT = 3.0  # standard errors
_MOST_AXES = 24
_FITTED_SHARE, _WIDE_SHARE = 0.6, 0.3


@dataclass(frozen=True)
class LineDensity(SubspaceDensity):
    """Along the `direction` it is the prior, so a point's weight is that of its whole line."""

    direction: Floats


class LineProposal(Proposal):
    """It looks at the first inputs alone, as many as the `direction` has: the level that it adapts to has no more."""

    def __init__(self, direction: Floats, design_points: Floats, rng: Generator) -> None:
        super().__init__(design_points[:0], rng)  # a line's weight would not show whether it reaches a witness
        self._direction, self._design_points = direction, design_points

    def fit(self) -> LineDensity:
        """A normal with the failures' spread across the lines, a wider copy, and a prior shifted to each anchor."""
        points, weights, size = self.pooled()
        seen, unseen = len(self._direction), points.shape[1] - len(self._direction)
        mean, covariance = weighted_moments(points[:, :seen], weights)
        direction = self._direction = unit(denoise_mean(mean, np.trace(covariance) / size, self._direction))
        across = np.eye(seen) - np.outer(direction, direction)
        excess, design_points = across @ (covariance - np.eye(seen)) @ across, self._design_points[:, :seen]
        basis = orth(across @ np.vstack([_telling_directions(excess, size), design_points]).T, rcond=1e-6).T
        changes, axes = np.linalg.eigh(basis @ excess @ basis.T)
        basis, origin = axes.T @ basis, np.zeros(len(basis))
        variances = 1 + changes * changes**2 / (changes**2 + len(basis) / size)  # shrunk as far as they are noise
        parts = [
            Gaussian(origin, np.diag(np.sqrt(variances))),
            Gaussian(origin, np.diag(np.sqrt(1.1 + 2.5 * np.maximum(variances - 1, 0)))),
            *(Gaussian(basis @ design_point, np.eye(len(basis))) for design_point in design_points),
        ]
        shares = np.append(
            [_FITTED_SHARE, _WIDE_SHARE], (1 - _FITTED_SHARE - _WIDE_SHARE) * shares_of(self._design_points)
        )
        basis, direction = np.pad(basis, ((0, 0), (0, unseen))), np.pad(direction, (0, unseen))
        return LineDensity(basis, Mixture(parts, shares), 1.0, direction)

    def describe(self, density: LineDensity) -> dict[str, int]:
        return {"directions": len(density.basis)}


def _telling_directions(excess: Floats, size: float) -> Floats:
    """Where a covariance from `size` samples differs from the prior's by more than noise: axes and eigenvectors."""
    dim = len(excess)
    scores = (squared_norms(excess) * size - dim) / math.sqrt(2 * dim)
    axes = np.argsort(-scores)[: min(int(np.sum(scores - np.median(scores) > _SIGNIFICANT)), _MOST_AXES)]
    changes, vectors = np.linalg.eigh(excess)
    # Pure noise keeps the root of each variance so near to one (Marchenko and Pastur).
    is_telling = np.abs(np.sqrt(np.maximum(1 + changes, 0)) - 1) > 1.1 * math.sqrt(dim / size)
    is_telling[-1] = True
    return np.vstack([np.eye(dim)[axes], vectors.T[is_telling]])
