"""A density for a series system with more components than a search could visit, such as the steps of a motion.

The density has a normal centred near the nearest point of each component's tangent plane (Au and Beck, "First
excursion probabilities for linear systems by very efficient importance sampling").
Where g is not linear those points are off. Neighbouring components tend to be off in the same way, so one correction,
a filter along the components, is fitted to the failures of all of them.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.special import log_ndtr, softmax

from rarehpc.arrays import Floats
from rarehpc.estimators.importance.proposals import Proposal
from rarehpc.estimators.importance.tangent_planes import TangentPlanes
from rarehpc.estimators.protocol import Estimate
from rarehpc.sampling.density import distinct_rows, log_prior, squared_norms
from rarehpc.sampling.resampling import resample


@dataclass(frozen=True)
class SeriesSettings:
    neighbours: int = 60  # on each side, that the filter draws on
    filter_spread: float = 0.1  # of its weights around none at all, before any failure is seen
    em_steps: int = 6
    share_power: float = 0.7  # of each plane's probability; below one, since that is only a guess
    thickness: float = 0.5  # a deviation; failures crowd just beyond their boundary
    shortening: float = 0.8  # of the centres; a motion whose phase has drifted lies less far along any of them
    shares: tuple[float, ...] = (0.5, 0.48, 0.02)  # of the thin normals, the standard ones nearer in, and the prior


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
        parts = self.log_parts(points)
        largest = parts.max(axis=1)
        return log_prior(points) + largest + np.log(np.exp(parts - largest[:, None]).sum(axis=1))

    def log_parts(self, points: Floats) -> Floats:
        """A column for each normal: its share times its density, over the prior."""
        along = points @ self._normals.T
        scores = (along - np.linalg.norm(self.centres, axis=1)) / self.thicknesses
        return np.log(self.shares / self.thicknesses) + (along**2 - scores**2) / 2

    @property
    def _normals(self) -> Floats:
        return self.centres / np.maximum(np.linalg.norm(self.centres, axis=1, keepdims=True), 1e-300)


class SeriesProposal(Proposal):
    def __init__(
        self, planes: TangentPlanes, explored: Estimate, rng: Generator, settings: SeriesSettings = SERIES
    ) -> None:
        assert explored.failures is not None
        super().__init__(explored.failures[distinct_rows(explored.failures)[0]], rng)
        planes = planes.each_side()
        relevant, reach = planes.relevant, settings.neighbours
        self._settings = settings
        self._slopes = np.pad(planes.slopes, ((reach, reach), (0, 0)))
        self._products = self._slopes @ self._slopes.T
        self._neighbours = relevant[:, None] + np.arange(2 * reach + 1)  # rows of the padded slopes
        self._scales = -planes.values[relevant] / squared_norms(planes.slopes[relevant])
        self._filter = self._unfiltered = np.eye(1, 2 * reach + 1, reach)[0]
        self._shares = softmax(settings.share_power * log_ndtr(-planes.distances[relevant]))

    def fit(self) -> ShiftedNormals:
        found = self.failures()
        for _ in range(self._settings.em_steps if len(found.points) else 0):
            self._improve_filter(found.points, found.weights * found.size)
        filtered, origin = self._centres(self._filter), np.zeros((1, self._slopes.shape[1]))
        centres = np.vstack([filtered, self._settings.shortening * filtered, origin])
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
        alignments, precision = masses.T @ (points @ self._slopes.T), self._settings.filter_spread**-2
        matrix = precision * np.eye(len(self._filter))
        for rows, mass in zip(self._neighbours, masses.sum(axis=0) * self._scales**2, strict=True):
            matrix += mass * self._products[rows[0] : rows[-1] + 1, rows[0] : rows[-1] + 1]
        right = precision * self._unfiltered + self._scales @ np.take_along_axis(alignments, self._neighbours, axis=1)
        self._filter = np.linalg.solve(matrix, right)
