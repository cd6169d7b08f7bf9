"""Mixtures of Gaussian or vMFN densities, fitted to weighted samples by expectation-maximisation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.random import Generator
from scipy.special import softmax

from rarehpc.arrays import Floats
from rarehpc.sampling.density import squared_norms
from rarehpc.sampling.gaussian import Gaussian
from rarehpc.sampling.vmfn import VonMisesFisherNakagami
from rarehpc.sampling.weights import normalize

Family = Literal["vmfn", "gaussian"]
_Component = Gaussian | VonMisesFisherNakagami
_FAMILIES: dict[str, type[_Component]] = {"vmfn": VonMisesFisherNakagami, "gaussian": Gaussian}
_MOST_AUTOMATIC = 10
_DEFENSIVE_SHARE = 0.25
_STARTS = 3
_ITERATIONS = 50
_TOLERANCE = 1e-3  # on the mean log-likelihood


@dataclass(frozen=True)
class Mixture:
    components: Sequence[_Component]
    shares: Floats

    def sample(self, count: int, rng: Generator) -> Floats:
        if len(self.components) == 1:
            return self.components[0].sample(count, rng)
        counts = rng.multinomial(count, self.shares)
        parts = [part.sample(int(n), rng) for part, n in zip(self.components, counts, strict=True)]
        return np.concatenate(parts)[rng.permutation(count)]

    def log_density(self, points: Floats) -> Floats:
        return np.logaddexp.reduce(self.log_parts(points))

    def defensive(self) -> "Mixture":
        """For importance sampling: with a wide copy of each component.

        A fit to the failure domain has lighter tails than the prior, so its weights have no finite variance.
        Hesterberg, "Weighted average importance sampling and defensive mixture distributions".
        """
        parts = [*self.components, *(part.widened() for part in self.components)]
        return Mixture(parts, np.outer([1 - _DEFENSIVE_SHARE, _DEFENSIVE_SHARE], self.shares).ravel())

    def memberships(self, points: Floats) -> Floats:
        """One row per component: the chance that each point came from it."""
        return softmax(self.log_parts(points), axis=0)

    def log_parts(self, points: Floats) -> Floats:
        """One row per component: its share times its density."""
        return np.log(self.shares)[:, None] + [part.log_density(points) for part in self.components]


def fit_density(
    points: Floats,
    log_weights: Floats,
    family: Family,
    components: int | Literal["auto"],
    rng: Generator,
    previous: Mixture | None = None,
    start: Mixture | None = None,
) -> Mixture:
    """A density of up to `components` components. "auto" takes the number with the best BIC.

    A `start`, fitted to nearly the same points, stands in for all random starts but one.
    """
    weights = normalize(log_weights)
    if components == 1:
        return fit_parts(points, weights[None], family, previous)
    # Column by column in memory, which is several times faster with few inputs.
    points, weights = np.asfortranarray(points[weights > 0]), weights[weights > 0]
    if components != "auto":
        return _best_fit(points, weights, family, components, rng, start)[1]

    size = 1 / float(weights @ weights)
    penalty = (_FAMILIES[family].parameter_count(points.shape[1]) + 1) * math.log(size + 1) / (2 * size)
    fits: list[Mixture] = []
    scores: list[float] = []
    # One worse fit does not end the search: four modes in a ring may fit worse in two parts than in one.
    while len(fits) < _MOST_AUTOMATIC and (len(scores) < 3 or np.argmax(scores) >= len(scores) - 2):
        likelihood, mixture = _best_fit(points, weights, family, len(fits) + 1, rng, start)
        fits.append(mixture)
        scores.append(likelihood - penalty * len(mixture.components))
    return fits[int(np.argmax(scores))]


def fit_parts(points: Floats, masses: Floats, family: Family, previous: Mixture | None = None) -> Mixture:
    """One component for each row of `masses`. A single one builds on the `previous` fit."""
    masses = masses[masses.sum(axis=1) > 1e-6]  # an empty component is dropped
    shares = masses.sum(axis=1)
    guide = previous.components[0].mean if previous and len(previous.components) == len(masses) == 1 else None
    parts = [_FAMILIES[family].fit(points, mass / share, guide) for mass, share in zip(masses, shares, strict=True)]
    return Mixture(parts, shares / shares.sum())


def _best_fit(
    points: Floats, weights: Floats, family: Family, count: int, rng: Generator, start: Mixture | None
) -> tuple[float, Mixture]:
    known = [start.memberships(points)] if start and len(start.components) == count > 1 else []
    drawn = [first_partition(points, weights, count, rng) for _ in range(1 if known or count == 1 else _STARTS)]
    return max((_maximize(points, weights, family, first) for first in known + drawn), key=lambda fit: fit[0])


def first_partition(points: Floats, weights: Floats, count: int, rng: Generator) -> Floats:
    """Memberships, one row per group, around centres that are drawn far apart as in k-means++."""
    distances: list[Floats] = []
    chances = weights
    while len(distances) < count and chances.sum() > 0:
        centre = points[rng.choice(len(points), p=chances / chances.sum())]
        distances.append(squared_norms(points - centre))
        chances = weights * np.min(distances, axis=0)
    return (np.argmin(distances, axis=0) == np.arange(len(distances))[:, None]).astype(float)


def _maximize(points: Floats, weights: Floats, family: Family, memberships: Floats) -> tuple[float, Mixture]:
    likelihood = -math.inf
    for _ in range(_ITERATIONS):
        mixture = fit_parts(points, memberships * weights, family)
        log_parts = mixture.log_parts(points)
        top = log_parts.max(axis=0)
        memberships = np.exp(log_parts - top)
        total = memberships.sum(axis=0)
        memberships /= total
        previous, likelihood = likelihood, float(weights @ (top + np.log(total)))
        if likelihood < previous + _TOLERANCE:
            break
    return likelihood, mixture
