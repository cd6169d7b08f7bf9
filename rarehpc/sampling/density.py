"""What every family of sampling densities offers."""

import math
from typing import Protocol

import numpy as np
from numpy.random import Generator

from rarehpc.arrays import Floats, Indices

_LEAST_GAIN = 0.1


class Density(Protocol):
    def sample(self, count: int, rng: Generator) -> Floats: ...

    def log_density(self, points: Floats) -> Floats: ...


def squared_norms(points: Floats) -> Floats:
    return np.einsum("ij,ij->i", points, points)


def log_prior(points: Floats) -> Floats:
    """The logarithm of the standard normal density."""
    return -0.5 * (squared_norms(points) + points.shape[1] * math.log(2 * math.pi))


def log_likelihood_ratio(density: Density, points: Floats) -> Floats:
    """The logarithm of the weights that turn samples of `density` into standard normal ones."""
    return log_prior(points) - density.log_density(points)


def distinct_rows(points: Floats) -> tuple[Indices, Indices]:
    """One row of each distinct state of Markov chains, and for every row its place among those."""
    # Coordinates are continuous, so the oldest and the newest one tell two points apart.
    _, first, copy_of = np.unique(points[:, 0] + 1j * points[:, -1], return_index=True, return_inverse=True)
    return first, copy_of


def denoise_mean(mean: Floats, noise: float, guide: Floats | None) -> Floats:
    """Shrink a sample mean towards the line through `guide`, the mean of the step before.

    `noise` is its expected squared error. In many dimensions that rivals the mean itself, and a density
    centred on it would miss. The factor is James and Stein's, so a real change of direction is kept.
    """
    if len(mean) <= 3:  # too few for the factor to differ from one
        return mean
    along = np.zeros_like(mean)
    if guide is not None and guide.any():
        along[: len(guide)] = guide * (guide @ mean[: len(guide)]) / (guide @ guide)
    across = mean - along
    # Block by block, since the late terms of a series expansion hold little but noise.
    edges = [2**k for k in range(3, (2 * len(mean) // 3).bit_length())]
    for block in np.split(across, edges):
        excess = noise * max(len(block) - 3, 0) / len(mean)
        block *= max(1 - excess / max(float(block @ block), 1e-300), _LEAST_GAIN)
    return along + across


def add_dimensions(points: Floats, dim: int, rng: Generator) -> Floats:
    """Append standard normal inputs, on which no density so far has depended."""
    return np.hstack([points, rng.standard_normal((len(points), dim - points.shape[1]))])
