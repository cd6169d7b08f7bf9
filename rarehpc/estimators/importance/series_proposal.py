"""A density for a series system with more components than a survey could visit, such as the steps of a motion.

One solve for each input gives the tangent planes of all components at once, and the density has a normal centred near
each plane's nearest point (Au and Beck, "First excursion probabilities for linear systems by very efficient
importance sampling"). Where g is not linear those points are off. Neighbouring components tend to be off in the same
way, so one correction, a filter along the components, is fitted to the failures of all of them.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.special import log_ndtr, logsumexp, softmax

from rarehpc.arrays import Floats
from rarehpc.estimators.importance.proposals import Proposal
from rarehpc.estimators.protocol import Asking, Request
from rarehpc.sampling.density import log_prior, squared_norms
from rarehpc.sampling.resampling import resample

_STEP = 0.05  # wide, so that a solver's noise does not matter
_NEGLIGIBLE = 1e-3  # of the likeliest component's probability
_REACH = 60  # neighbours on each side that the filter draws on
_EM_STEPS = 6
_FILTER_SPREAD = 0.1  # of its weights around none at all, before any failure is seen
_SHARES = {"thin": 0.6, "filtered": 0.3, "planes": 0.08, "prior": 0.02}
_THICKNESS = 0.5  # failures crowd just beyond their boundary


@dataclass(frozen=True)
class ShiftedNormals:
    """A mixture of normals with these centres. Each has a deviation of its own towards its centre, and one across."""

    centres: Floats
    shares: Floats
    thicknesses: Floats

    def sample(self, count: int, rng: Generator) -> Floats:
        owners = resample(np.log(self.shares), count, "systematic", rng)
        points, normals = rng.standard_normal((count, self.centres.shape[1])), self._normals[owners]
        squeezes = (self.thicknesses[owners] - 1) * np.sum(points * normals, axis=1)
        return self.centres[owners] + points + squeezes[:, None] * normals

    def log_density(self, points: Floats) -> Floats:
        return log_prior(points) + logsumexp(self.log_parts(points), axis=1)

    def log_parts(self, points: Floats) -> Floats:
        """A column for each normal: its share times its density, over the prior."""
        along = points @ self._normals.T
        scores = (along - np.linalg.norm(self.centres, axis=1)) / self.thicknesses
        return np.log(self.shares / self.thicknesses) + (along**2 - scores**2) / 2

    @property
    def _normals(self) -> Floats:
        return self.centres / np.maximum(np.linalg.norm(self.centres, axis=1, keepdims=True), 1e-300)


@dataclass(frozen=True)
class Planes:
    """Of each component at the origin."""

    values: Floats
    slopes: Floats

    @classmethod
    def measure(cls, dim: int, level: int) -> Asking["Planes"]:
        rows = yield Request(_STEP * np.eye(dim + 1, dim, -1), level, tolerant=True, components=True)
        with np.errstate(invalid="ignore"):
            slopes = (rows[1:] - rows[0]).T / _STEP
        return cls(rows[0], np.where(np.isfinite(slopes), slopes, 0))

    @property
    def relevant(self) -> np.ndarray:
        """The components that are safe at the origin, and not far less likely to fail than the likeliest."""
        lengths = np.sqrt(squared_norms(self.slopes))
        usable = np.flatnonzero((lengths > 0) & (self.values > 0) & np.isfinite(self.values))
        logarithms = log_ndtr(-self.values[usable] / lengths[usable])
        return usable[logarithms > logarithms.max(initial=-np.inf) + math.log(_NEGLIGIBLE)]


class SeriesProposal(Proposal):
    def __init__(self, planes: Planes, conditional_samples: Floats, rng: Generator) -> None:
        super().__init__(conditional_samples, rng)
        relevant = planes.relevant
        self._dim, self._slopes = planes.slopes.shape[1], np.pad(planes.slopes, ((_REACH, _REACH), (0, 0)))
        self._neighbours = relevant[:, None] + np.arange(2 * _REACH + 1)  # rows of the padded slopes
        self._scales = -planes.values[relevant] / squared_norms(planes.slopes[relevant])
        self._unfiltered = np.eye(1, 2 * _REACH + 1, _REACH)[0]
        self._filter = self._unfiltered
        # By a power of each one's probability below one, since that is only a guess.
        self._shares = softmax(0.7 * log_ndtr(-np.sqrt(squared_norms(self._centres(self._unfiltered)))))

    def fit(self) -> ShiftedNormals:
        points, weights, size = self.pooled()
        for _ in range(_EM_STEPS if len(points) else 0):
            self._improve_filter(points, weights * size)
        filtered = self._centres(self._filter)
        centres = np.vstack([filtered, filtered, self._centres(self._unfiltered), np.zeros((1, self._dim))])
        shares = [_SHARES[name] * self._shares for name in ("thin", "filtered", "planes")]
        thicknesses = np.where(np.arange(len(centres)) < len(filtered), _THICKNESS, 1.0)
        return ShiftedNormals(centres, np.append(shares, _SHARES["prior"]), thicknesses)

    def _centres(self, weights: Floats) -> Floats:
        mixing = np.zeros((len(self._neighbours), len(self._slopes)))
        np.put_along_axis(mixing, self._neighbours, np.outer(self._scales, weights), axis=1)
        return mixing @ self._slopes

    def _improve_filter(self, points: Floats, counts: Floats) -> None:
        """A step of expectation-maximisation: least squares, with each failure shared among the nearest centres."""
        mixture = ShiftedNormals(self._centres(self._filter), self._shares, np.ones(len(self._shares)))
        masses = softmax(mixture.log_parts(points), axis=1) * counts[:, None]
        sums = masses.T @ points
        matrix, right = np.eye(len(self._filter)) / _FILTER_SPREAD**2, self._unfiltered / _FILTER_SPREAD**2
        for rows, scale, mass, total in zip(self._neighbours, self._scales, masses.sum(axis=0), sums, strict=True):
            basis = scale * self._slopes[rows[0] : rows[-1] + 1]
            matrix, right = matrix + mass * basis @ basis.T, right + basis @ total
        self._filter = np.linalg.solve(matrix, right)
