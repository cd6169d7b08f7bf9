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
from rarehpc.estimators.methods.auto.fitting import Fitter
from rarehpc.estimators.protocol import Asking, Request
from rarehpc.sampling.density import log_prior, squared_norms
from rarehpc.sampling.resampling import resample

_STEP = 0.05  # wide, so that a solver's noise does not matter
_NEGLIGIBLE = 1e-3  # of the likeliest component's probability
_REACH = 60  # neighbours on each side that the filter draws on
_EM_STEPS = 6
_FILTER_SPREAD = 0.1  # of its weights around none at all, before any failure is seen
_SHARES = {"filtered": 0.83, "planes": 0.15, "prior": 0.02}


@dataclass(frozen=True)
class ShiftedNormals:
    """A mixture of standard normals with these centres."""

    centres: Floats
    shares: Floats

    def sample(self, count: int, rng: Generator) -> Floats:
        owners = resample(np.log(self.shares), count, "systematic", rng)
        return self.centres[owners] + rng.standard_normal((count, self.centres.shape[1]))

    def log_density(self, points: Floats) -> Floats:
        return log_prior(points) + logsumexp(self.log_parts(points), axis=1)

    def log_parts(self, points: Floats) -> Floats:
        """A column for each normal: its share times its density, over the prior."""
        return np.log(self.shares) + points @ self.centres.T - squared_norms(self.centres) / 2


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


class SeriesFitter(Fitter):
    def __init__(self, planes: Planes, witnesses: Floats, rng: Generator) -> None:
        super().__init__(witnesses, rng)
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
        centres = [self._centres(self._filter), self._centres(self._unfiltered), np.zeros((1, self._dim))]
        shares = [_SHARES["filtered"] * self._shares, _SHARES["planes"] * self._shares, [_SHARES["prior"]]]
        return ShiftedNormals(np.vstack(centres), np.concatenate(shares))

    def _centres(self, weights: Floats) -> Floats:
        mixing = np.zeros((len(self._neighbours), len(self._slopes)))
        np.put_along_axis(mixing, self._neighbours, np.outer(self._scales, weights), axis=1)
        return mixing @ self._slopes

    def _improve_filter(self, points: Floats, counts: Floats) -> None:
        """A step of expectation-maximisation: least squares, with each failure shared among the nearest centres."""
        mixture = ShiftedNormals(self._centres(self._filter), self._shares)
        masses = softmax(mixture.log_parts(points), axis=1) * counts[:, None]
        sums = masses.T @ points
        matrix, right = np.eye(len(self._filter)) / _FILTER_SPREAD**2, self._unfiltered / _FILTER_SPREAD**2
        for rows, scale, mass, total in zip(self._neighbours, self._scales, masses.sum(axis=0), sums, strict=True):
            basis = scale * self._slopes[rows[0] : rows[-1] + 1]
            matrix, right = matrix + mass * basis @ basis.T, right + basis @ total
        self._filter = np.linalg.solve(matrix, right)
