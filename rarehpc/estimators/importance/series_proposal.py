"""A density for a series system with more components than a search could visit, such as the steps of a motion.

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
from rarehpc.estimators.importance.descent import DESCENT
from rarehpc.estimators.importance.proposals import Proposal
from rarehpc.estimators.protocol import Asking, Request
from rarehpc.sampling.density import log_prior, squared_norms
from rarehpc.sampling.resampling import resample


@dataclass(frozen=True)
class SeriesSettings:
    negligible: float = 1e-3  # of the likeliest component's probability
    neighbours: int = 60  # on each side, that the filter draws on
    filter_spread: float = 0.1  # of its weights around none at all, before any failure is seen
    em_steps: int = 6
    share_power: float = 0.7  # of each plane's probability; below one, since that is only a guess
    thickness: float = 0.5  # a deviation; failures crowd just beyond their boundary
    # Of normals that are so thin, and as a defence: of standard ones, of those at the unfiltered centres, of the prior.
    shares: tuple[float, ...] = (0.6, 0.3, 0.08, 0.02)


SERIES = SeriesSettings()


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
class TangentPlanes:
    """Of each component at the origin. The `relevant` ones are safe there, and not far rarer than the likeliest."""

    values: Floats
    slopes: Floats
    relevant: np.ndarray

    @classmethod
    def measure(cls, dim: int, level: int, settings: SeriesSettings = SERIES) -> Asking["TangentPlanes"]:
        step = DESCENT.difference_step
        rows = yield Request(step * np.eye(dim + 1, dim, -1), level, tolerant=True, components=True)
        with np.errstate(invalid="ignore"):
            slopes = (rows[1:] - rows[0]).T / step
        values, slopes = rows[0], np.where(np.isfinite(slopes), slopes, 0)
        lengths = np.sqrt(squared_norms(slopes))
        usable = np.flatnonzero((lengths > 0) & (values > 0) & np.isfinite(values))
        logarithms = log_ndtr(-values[usable] / lengths[usable])
        return cls(values, slopes, usable[logarithms > logarithms.max(initial=-np.inf) + math.log(settings.negligible)])


class SeriesProposal(Proposal):
    def __init__(
        self, planes: TangentPlanes, conditional_samples: Floats, rng: Generator, settings: SeriesSettings = SERIES
    ) -> None:
        super().__init__(conditional_samples, rng)
        relevant, reach = planes.relevant, settings.neighbours
        self._settings = settings
        self._slopes = np.pad(planes.slopes, ((reach, reach), (0, 0)))
        self._neighbours = relevant[:, None] + np.arange(2 * reach + 1)  # rows of the padded slopes
        self._scales = -planes.values[relevant] / squared_norms(planes.slopes[relevant])
        self._filter = self._unfiltered = np.eye(1, 2 * reach + 1, reach)[0]
        distances = np.sqrt(squared_norms(self._centres(self._unfiltered)))
        self._shares = softmax(settings.share_power * log_ndtr(-distances))

    def fit(self) -> ShiftedNormals:
        found = self.failures()
        for _ in range(self._settings.em_steps if len(found.points) else 0):
            self._improve_filter(found.points, found.weights * found.size)
        filtered, origin = self._centres(self._filter), np.zeros((1, self._slopes.shape[1]))
        centres = np.vstack([filtered, filtered, self._centres(self._unfiltered), origin])
        thicknesses = np.where(np.arange(len(centres)) < len(filtered), self._settings.thickness, 1.0)
        *of_planes, of_prior = self._settings.shares
        return ShiftedNormals(centres, np.append(np.outer(of_planes, self._shares), of_prior), thicknesses)

    def _centres(self, weights: Floats) -> Floats:
        mixing = np.zeros((len(self._neighbours), len(self._slopes)))
        np.put_along_axis(mixing, self._neighbours, np.outer(self._scales, weights), axis=1)
        return mixing @ self._slopes

    def _improve_filter(self, points: Floats, counts: Floats) -> None:
        """A step of expectation-maximisation: least squares, with each failure shared among the nearest centres."""
        mixture = ShiftedNormals(self._centres(self._filter), self._shares, np.ones(len(self._shares)))
        masses = softmax(mixture.log_parts(points), axis=1) * counts[:, None]
        sums, precision = masses.T @ points, self._settings.filter_spread**-2
        matrix, right = precision * np.eye(len(self._filter)), precision * self._unfiltered
        for rows, scale, mass, total in zip(self._neighbours, self._scales, masses.sum(axis=0), sums, strict=True):
            basis = scale * self._slopes[rows[0] : rows[-1] + 1]
            matrix, right = matrix + mass * basis @ basis.T, right + basis @ total
        self._filter = np.linalg.solve(matrix, right)
