"""For a g that only says pass or fail: a hidden smooth function that has the solves' signs.

Expectation propagation turns each sign into a value with a noise of its own, which an ordinary process then takes.
Rasmussen and Williams, "Gaussian Processes for Machine Learning", 3.6.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr

from rarehpc.arrays import Floats, Indices
from rarehpc.sampling.density import squared_norms
from rarehpc.surrogates.features import FeatureRows, Features
from rarehpc.surrogates.gaussian_process import GaussianProcess
from rarehpc.surrogates.kernel import Covariances, Kernel
from rarehpc.surrogates.model import Data, Model, Prediction


@dataclass(frozen=True)
class _Sites:
    """What the signs are worth as values, and the logarithm of their likelihood (3.65)."""

    kernel: Kernel
    values: Floats
    noises: Floats
    log_likelihood: float


def is_pass_or_fail(values: Floats) -> bool:
    distinct = np.unique(values)
    return values.shape[1] == 1 and len(distinct) == 2 and distinct[0] <= 0 < distinct[1]


class Classification(Model):
    def __init__(self, features: Features, process: GaussianProcess, outcomes: Floats) -> None:
        self._features, self._process, self._outcomes = features, process, outcomes

    def predict(self, points: Floats) -> Prediction:
        return Prediction(*self._process.predict(self._features(points)))

    def left_out(self) -> Prediction:
        return Prediction(*self._process.left_out())

    def correlations(self, points: Floats, columns: Indices) -> Floats:
        return self._process.correlations(self._features(points))

    def residuals(self, values: Floats, means: Floats) -> Floats:
        """The least by which the means must move to have the right signs."""
        return np.where((values <= 0) == (means <= 0), 0, -means)

    def unwarped(self, warped: Floats) -> Floats:
        return np.where(warped <= 0, self._outcomes[0], self._outcomes[1])


@dataclass(frozen=True)
class GaussianClassifier:
    # From a plane to a winding boundary: the variances of the rest, of the squares, and of the physical inputs' trends.
    bends: tuple[tuple[float, float, float], ...] = (
        (1e-6, 1e-8, 1e-8),
        (1e-3, 1e-4, 0.3),
        (0.3, 3e-3, 0.3),
        (10.0, 0.03, 0.3),
        (300.0, 0.1, 0.3),
    )
    noise: float = 1e-5  # a variance, where the function has a slope of about one
    size_cov: float = 0.25  # of a distance that stands for a value
    sweeps: int = 40
    damping: float = 0.4  # without it, sweeps over all sites at once oscillate
    settled: float = 0.02  # deviations, by which a sweep still moves a prediction
    weakest: float = 1e-6  # precision of a sign that says nothing new

    def __call__(self, data: Data, previous: Model | None = None) -> Classification:
        points, signs = data.features(data.points), np.where(data.values[:, 0] <= 0, -1.0, 1.0)
        sizes = _central_sizes(data.points, signs)
        kernels = [self._kernel(data.features, points, *bend) for bend in self.bends]
        tried = [self._propagate(kernel, points, signs, sizes) for kernel in kernels]
        sites = max(tried, key=lambda one: one.log_likelihood)
        process = GaussianProcess(sites.kernel, points, sites.values[:, None], sites.noises)
        return Classification(data.features, process, np.unique(data.values))

    def _kernel(self, features: Features, points: FeatureRows, rest: float, squares: float, physical: float) -> Kernel:
        by_group = np.array([16.0, 1.0, squares, physical, squares * physical, physical, 1.0, squares])
        width = points.places.shape[1]
        relevances = np.full(width, 1 / (4 * math.sqrt(width)))
        return Kernel(by_group[features.groups], rest, relevances, np.empty((width, 0)), self.noise, 0.0)

    def _propagate(self, kernel: Kernel, points: FeatureRows, signs: Floats, sizes: Floats) -> _Sites:
        """All sites at once, in damped sweeps. The kernel's own noise smooths the signs."""
        covariance = Covariances(kernel, points).of(points)
        covariance += np.diag(kernel.noises(points, covariance.diagonal()))
        is_sign = sizes == 0
        precisions = np.full(len(signs), self.weakest)
        precisions[~is_sign] = (self.size_cov * sizes[~is_sign]) ** -2
        pulls, before = precisions * signs * sizes, np.zeros(len(signs))
        for _ in range(self.sweeps):
            values, noises = pulls / precisions, 1 / precisions
            factor, failed = dpotrf(covariance + np.diag(noises), lower=1)
            if failed:
                return _Sites(kernel, values, noises, -math.inf)
            whitener = dtrtri(factor, lower=1)[0]
            whitened, totals = whitener @ values, 1 / squared_norms(whitener.T)
            misses = whitened @ whitener * totals
            means, deviations = (
                values - misses,
                np.sqrt(np.maximum(totals - noises, kernel.noise)),
            )  # from all other sites
            scores = signs * means / deviations
            if np.max(np.abs(means - before) / deviations) < self.settled:
                break
            hazards = np.exp(-(scores**2) / 2 - log_ndtr(scores)) / math.sqrt(2 * math.pi)
            gains = np.clip(hazards * (scores + hazards), 0, 0.999)
            wanted = np.maximum(gains / (1 - gains) / deviations**2, self.weakest)
            steps, before = self.damping * is_sign, means
            pulls += steps * (wanted * (means + signs * deviations / np.maximum(scores + hazards, 1e-3)) - pulls)
            precisions += steps * (wanted - precisions)
        of_values = -np.log(factor.diagonal()).sum() - whitened @ whitened / 2
        of_signs = log_ndtr(scores) + (np.log(totals) + misses**2 / totals) / 2
        return _Sites(kernel, values, noises, float(of_values + of_signs[is_sign].sum()))


def _central_sizes(places: Floats, signs: Floats) -> Floats:
    """Signs leave the function's size open, and that would pass for doubt everywhere, so some points get a size.

    They are those nearer to the origin than to the other outcome, and at least one. Each takes half its distance from
    that outcome, as the boundary lies between. The others have zero.
    """
    distances = np.where(signs[:, None] != signs, cdist(places, places), np.inf).min(axis=1)
    unexplained = distances - np.sqrt(squared_norms(places))
    return distances / 2 * (unexplained >= min(unexplained.max(), 0))
