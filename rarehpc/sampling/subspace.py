"""Densities that depart from the standard normal in a few directions only."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import log_ndtr

from rarehpc.arrays import Floats
from rarehpc.sampling.density import Density, denoise_mean, squared_norms
from rarehpc.sampling.gaussian import Gaussian, weighted_moments
from rarehpc.sampling.mixtures import Mixture, first_partition
from rarehpc.sampling.resampling import resample
from rarehpc.sampling.weights import normalize

WHOLE_SPACE = 12  # inputs, up to which a full covariance can be learnt from a few hundred samples
_MOST_DIRECTIONS = 32
_NEW_DIRECTION = 0.15  # the sine of its angle to the subspace
_SIGNIFICANT = 4.5  # standard errors
_SHARES = {"fitted": 0.5, "widened": 0.25, "design points": 0.23, "prior": 0.02}
_EM_STEPS = 5
_SLACK = 1.2


class Subspace:
    """Orthonormal rows. With few inputs they span everything from the start."""

    def __init__(self, dim: int) -> None:
        self.basis = np.eye(dim) if dim <= WHOLE_SPACE else np.empty((0, dim))

    def add(self, direction: Floats, least_sine: float = _NEW_DIRECTION) -> None:
        rest = self.remainder(self.remainder(direction / np.linalg.norm(direction)))
        if np.linalg.norm(rest) > least_sine and len(self.basis) < _MOST_DIRECTIONS:
            self.basis = np.vstack([self.basis, rest / np.linalg.norm(rest)])

    def remainder(self, points: Floats) -> Floats:
        return points - points @ self.basis.T @ self.basis

    def learn(self, points: Floats, weights: Floats, size: float) -> None:
        """Add the directions in which weighted samples, worth `size` independent ones, clearly leave the prior."""
        rank, dim = self.basis.shape
        if rank == dim:
            return
        rest = self.remainder(points)
        expected = 1 - squared_norms(self.basis.T)
        # The cube root makes a sample variance about normal (Wilson and Hilferty).
        ratios = np.cbrt(weights @ rest**2 / np.maximum(expected, 1e-9))
        scores = np.abs(ratios - np.median(ratios)) * (expected > 0.3) / math.sqrt(2 / (9 * size))
        for axis in np.argsort(-scores)[: min(int(np.sum(scores > _SIGNIFICANT)), 4)]:
            self.add(np.eye(1, dim, axis)[0])
        mean = denoise_mean(self.remainder(weights @ rest), (dim - rank) / size, None)
        if mean @ mean > 0.1 + _SIGNIFICANT * math.sqrt(2 * dim) / size / 4:
            self.add(mean)


@dataclass(frozen=True)
class SubspaceDensity:
    """A mixture along `basis`, times a centred normal of deviation `scale` across it."""

    basis: Floats
    inside: Mixture
    scale: float

    def sample(self, count: int, rng: Generator) -> Floats:
        """Each component gets its share to within one sample.

        That leaves the mean of the weights unbiased, and its variance below what they themselves show.
        The slack makes up for a rule that stops as soon as the variance looks small.
        """
        owners = resample(np.log(self.inside.shares), count, "systematic", rng)
        along = np.empty((count, len(self.basis)))
        for owner, part in enumerate(self.inside.components):
            along[owners == owner] = part.sample(int(np.sum(owners == owner)), rng)
        points = self.scale * rng.standard_normal((count, self.basis.shape[1]))
        return points + (along - points @ self.basis.T) @ self.basis

    def log_density(self, points: Floats) -> Floats:
        along, others = points @ self.basis.T, self.basis.shape[1] - len(self.basis)
        across = (squared_norms(points) - squared_norms(along)) / self.scale**2
        return self.inside.log_density(along) - (across + others * math.log(2 * math.pi * self.scale**2)) / 2


def prior(dim: int) -> Density:
    return SubspaceDensity(np.eye(1, dim), Mixture([Gaussian(np.zeros(1), np.eye(1))], np.ones(1)), 1.0)


def fit_defensively(
    subspace: Subspace, points: Floats, weights: Floats, size: float, design_points: Sequence[Floats], rng: Generator
) -> SubspaceDensity:
    """A close fit to weighted failure samples, and wider parts that bound the weights where the fit is wrong.

    Those are its widened copy, a shifted prior at each of the `design_points`, and the prior itself.
    """
    if not len(subspace.basis):
        subspace.add(weights @ points)
    basis, identity = subspace.basis, np.eye(len(subspace.basis))
    along = points @ basis.T
    scale = _scale(points, along, weights, size)
    centred = Mixture([Gaussian(np.zeros(len(basis)), max(scale, 1) * identity)], np.ones(1))
    groups = {"prior": centred, "design points": centred}
    if design_points:
        parts = [Gaussian(basis @ design_point, identity) for design_point in design_points]
        groups["design points"] = Mixture(parts, shares_of(np.array(design_points)))
    if len(points):
        most = int(np.clip(size / (2 * len(basis) + 4), 1, len(design_points) + 4))
        counts = {1, min(max(len(design_points), 2), most), most}
        fitted = max((_fit(along, weights, size, count, rng) for count in sorted(counts)), key=lambda fit: fit[0])[1]
        groups |= {"fitted": fitted, "widened": Mixture(list(map(_widened, fitted.components)), fitted.shares)}
    shares = np.concatenate([_SHARES[name] * group.shares for name, group in groups.items()])
    inside = Mixture([part for group in groups.values() for part in group.components], shares / shares.sum())
    return SubspaceDensity(basis, inside, scale)


def shares_of(design_points: Floats) -> Floats:
    """By the root of each one's probability, since that is only a guess."""
    return normalize(log_ndtr(-np.linalg.norm(design_points, axis=1)) / 2)


def _fit(points: Floats, weights: Floats, size: float, count: int, rng: Generator) -> tuple[float, Mixture]:
    """Expectation-maximisation, and a score that charges for each component."""
    memberships = first_partition(points, weights, count, rng)
    for _ in range(_EM_STEPS if count > 1 else 1):
        masses = memberships * weights
        masses = masses[masses.sum(axis=1) > 1e-6]
        shares = masses.sum(axis=1)
        parts = [_fit_slab(points, mass / share, share * size) for mass, share in zip(masses, shares, strict=True)]
        mixture = Mixture(parts, shares / shares.sum())
        memberships = mixture.memberships(points)
    return float(weights @ mixture.log_density(points)) - 3 * len(parts) * (points.shape[1] + 1) / size, mixture


def _fit_slab(points: Floats, weights: Floats, size: float) -> Gaussian:
    """The covariance is shrunk towards that of a plane's failures: thin along the mean, the prior's across it."""
    mean, covariance = weighted_moments(points, weights)
    size, identity = max(size, 1), np.eye(len(mean))
    radial = np.outer(mean, mean) / max(float(mean @ mean), 1e-300)
    thickness = math.sqrt(_SLACK * np.sum(radial * covariance) + 1 / size)
    stretch, squeeze = identity + (thickness - 1) * radial, identity + (1 / thickness - 1) * radial
    whitened = squeeze @ covariance @ squeeze
    noise = len(mean) * (len(mean) + 1) / size
    shrinkage = noise / max(float(np.sum((whitened - identity) ** 2)), noise)
    return Gaussian(mean, np.linalg.cholesky(stretch @ (whitened + shrinkage * (identity - whitened)) @ stretch))


def _widened(part: Any) -> Gaussian:
    """Where a region spreads more than the prior, its surface curves outwards and its tails outrun a normal fit."""
    variances, axes = np.linalg.eigh(part.factor @ part.factor.T)
    variances = _SLACK + 2 * np.maximum(variances - 1, 0)
    return Gaussian(part.mean, np.linalg.cholesky(axes * variances @ axes.T))


def _scale(points: Floats, along: Floats, weights: Floats, size: float) -> float:
    """Above one where failure needs many inputs to be large at once, in no particular direction."""
    others = points.shape[1] - along.shape[1]
    if not (others and len(points)):
        return 1.0
    variance = weights @ (squared_norms(points) - squared_norms(along)) / others
    return math.sqrt(variance) if abs(variance - 1) > 2 * math.sqrt(2 / (others * size)) else 1.0
