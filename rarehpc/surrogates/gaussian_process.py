"""A Gaussian process, given its kernel and its solves."""

import numpy as np
from scipy.linalg import cho_solve
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dpotrf, dtrtri

from rarehpc.arrays import Floats
from rarehpc.sampling.density import squared_norms
from rarehpc.surrogates.features import FeatureRows
from rarehpc.surrogates.kernel import Covariances, Kernel


class GaussianProcess:
    """Of one output or several, which share the kernel and each have a scale of their own.

    Targets that only stand in for solves have their `own_noises`, and the kernel's scale.
    """

    def __init__(self, kernel: Kernel, points: FeatureRows, targets: Floats, own_noises: Floats | None = None) -> None:
        self._own_noises = np.zeros(len(points)) if own_noises is None else own_noises
        self._kernel, self._covariances, self._targets = kernel, Covariances(kernel, points), targets
        covariance, noises = self._covariances.of(points), kernel.noises(points, kernel.variances(points))
        while True:
            factor, failed = dpotrf(covariance + np.diag(noises + self._own_noises), lower=1)
            if not failed:
                break
            noises = 10 * noises
        self._weights = cho_solve((factor, True), targets, check_finite=False)
        self._whitener = np.asfortranarray(dtrtri(factor, lower=1)[0])
        # Values that are all alike have no scale, and must not look certain for it.
        self._scales = np.sqrt(np.maximum(np.sum(targets * self._weights, axis=0) / len(points), 1e-12))
        if own_noises is not None:
            self._scales = np.ones(targets.shape[1])

    def predict(self, points: FeatureRows) -> tuple[Floats, Floats]:
        """The mean and the deviation of a solve at each point, with a column for each output."""
        covariance, prior = self._covariances.of(points), self._kernel.variances(points)
        means = covariance @ self._weights
        variances = np.maximum(prior - squared_norms(self._whitened(covariance)), 0)
        return means, np.sqrt(variances + self._kernel.noises(points, prior))[:, None] * self._scales

    def left_out(self) -> tuple[Floats, Floats]:
        """The same for each of its own solves, from all the others (Rasmussen and Williams, 5.12)."""
        precisions = squared_norms(self._whitener.T)[:, None]
        variances = np.maximum(1 / precisions - self._own_noises[:, None], self._kernel.noise)
        return self._targets - self._weights / precisions, self._scales * np.sqrt(variances)

    def correlations(self, points: FeatureRows) -> Floats:
        """Between the errors of the predictions: how much a solve at one point would say about another."""
        whitened = self._whitened(self._covariances.of(points))
        covariance = Covariances(self._kernel, points).of(points) - whitened @ whitened.T
        variances = np.maximum(covariance.diagonal(), 0) + self._kernel.noises(points, self._kernel.variances(points))
        correlations = np.clip(covariance / np.sqrt(np.outer(variances, variances)), -1, 1)
        np.fill_diagonal(correlations, 1)
        return correlations

    def _whitened(self, covariance: Floats) -> Floats:
        return dtrmm(1.0, self._whitener, covariance.T, lower=1, overwrite_b=1).T
