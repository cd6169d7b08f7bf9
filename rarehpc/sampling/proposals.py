"""Independent proposals for Markov chains, fitted to the population that the chains start from."""

from typing import Literal

import numpy as np
from numpy.random import Generator

from rarehpc.arrays import Floats, Indices
from rarehpc.sampling.density import distinct_rows
from rarehpc.sampling.mixtures import Family, Mixture, fit_density, fit_parts
from rarehpc.sampling.weights import normalize

_FOLDS = 5


class CrossFittedProposals:
    """One density per fold of the points, each fitted to the other folds.

    A density leans towards the points that it was fitted to, the more so in many dimensions. As the
    proposal for chains that start at those points it would not leave their target invariant, and
    every step would bias the estimate low.
    """

    def __init__(self, family: Family, components: int | Literal["auto"]) -> None:
        self._family, self._components = family, components
        self.densities: list[Mixture] = []

    def fit(self, points: Floats, log_weights: Floats, rng: Generator) -> None:
        first, copy_of = distinct_rows(points)
        weights = np.bincount(copy_of, normalize(log_weights))
        points, weights = points[first[weights > 0]], weights[weights > 0]
        memberships = np.ones((1, len(points)))
        if self._components != 1:
            memberships = fit_density(points, np.log(weights), self._family, self._components, rng).memberships(points)

        folds, previous = fold_of(points), self.densities
        self.densities = []
        for fold in range(_FOLDS):
            others = weights * (folds != fold)
            masses = memberships * (others / others.sum() if others.sum() > 1e-9 else weights)
            self.densities.append(fit_parts(points, masses, self._family, previous[fold] if previous else None))


def fold_of(points: Floats) -> Indices:
    """From a late digit of the point, so that its copies share its fold for as long as it lives."""
    return (points[:, 0] * 1000).astype(np.intp) % _FOLDS
