"""The Gaussian family."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.linalg.blas import dtrsm

from rarehpc.arrays import Floats
from rarehpc.sampling.density import denoise_mean, log_prior
from rarehpc.sampling.weights import noise_factor


@dataclass(frozen=True)
class Gaussian:
    mean: Floats
    factor: Floats  # the lower Cholesky factor of the covariance

    @classmethod
    def fit(cls, points: Floats, weights: Floats, guide: Floats | None) -> "Gaussian":
        """Moment estimates from weights that sum to one.

        The covariance is shrunk towards the prior's by the share of their distance that is sampling
        noise (Ledoit and Wolf, "A well-conditioned estimator for large-dimensional covariance
        matrices"). So it is regular even with fewer samples than dimensions.
        """
        mean, covariance = weighted_moments(points, weights)
        mean = denoise_mean(mean, np.trace(covariance) * noise_factor(weights), guide)
        identity, inverse_size = np.eye(len(mean)), weights @ weights
        noise = inverse_size * (np.trace(covariance) ** 2 + np.sum(covariance**2))
        distance = np.sum((covariance - identity) ** 2)
        shrinkage = max(noise / max(distance, noise, 1e-300), inverse_size)
        return cls(mean, np.linalg.cholesky((1 - shrinkage) * covariance + shrinkage * identity))

    @staticmethod
    def parameter_count(dim: int) -> int:
        return dim * (dim + 3) // 2

    def sample(self, count: int, rng: Generator) -> Floats:
        return self.mean + rng.standard_normal((count, len(self.mean))) @ self.factor.T

    def log_density(self, points: Floats) -> Floats:
        return log_prior(self.whiten(points)) - np.log(self.factor.diagonal()).sum()

    def whiten(self, points: Floats) -> Floats:
        return dtrsm(1.0, self.factor, points - self.mean, side=1, lower=1, trans_a=1, overwrite_b=1)

    def widened(self) -> "Gaussian":
        """No narrower than the prior in any direction."""
        variances, axes = np.linalg.eigh(self.factor @ self.factor.T)
        return Gaussian(self.mean, np.linalg.cholesky(axes * np.maximum(variances, 1) @ axes.T))


def weighted_moments(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
    mean = weights @ points
    scaled = (points - mean) * np.sqrt(weights)[:, None]
    return mean, scaled.T @ scaled
