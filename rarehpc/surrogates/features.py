"""The functions of a point that a regression builds on."""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from rarehpc.arrays import Floats
from rarehpc.sampling.density import squared_norms
from rarehpc.surrogates.input_table import tabulated


@dataclass(frozen=True)
class FeatureSettings:
    most_physical: int = 600  # columns; a field on a fine mesh has far more, and its modes say the same
    most_directions: int = 8  # from gradients
    weakest_direction: float = 0.02  # its singular value, over the largest
    reach: float = 4.0  # distance from the medians, in the direction of failure, beyond which a point is remote


FEATURES = FeatureSettings()
_GROUPS_BY_VARIABLE = 6  # the constant, and those in the variables and the physical inputs


@dataclass(frozen=True)
class FeatureRows:
    """Rows of points, as a regression sees them."""

    trends: Floats  # g is taken to be linear in these, plus a smooth rest
    places: Floats  # the coordinates of that rest
    remoteness: Floats  # about one as far out as rare failures lie, and quickly more beyond

    def __len__(self) -> int:
        return len(self.trends)

    def __getitem__(self, rows: np.ndarray | slice) -> "FeatureRows":
        return FeatureRows(self.trends[rows], self.places[rows], self.remoteness[rows])


class Features:
    """Trends come in groups, each of which a regression may weight or ignore as a whole.

    They are a constant; the standard normal variables and their squares; the physical inputs, their squares and
    their logarithms; and the `directions` that the model's gradients have shown, with their squares.
    """

    def __init__(
        self, dim: int, to_physical: Callable[[Floats], Floats] | None, settings: FeatureSettings = FEATURES
    ) -> None:
        self.dim, self._to_physical, self._settings = dim, to_physical, settings
        self._skewed = self._positive = np.empty(0, int)
        if to_physical is not None:
            self._study_inputs(to_physical)
            self._to_physical = tabulated(to_physical, dim)
        self._set_directions(np.empty((0, dim)))

    def along(self, gradients: Floats) -> "Features":
        """With the directions that hold nearly all of these. The later ones, from near failure, count for more.

        Constantine, "Active Subspaces".
        """
        if not len(gradients):
            return self
        weights, changed = np.sqrt(np.arange(1, len(gradients) + 1)), copy.copy(self)
        _, strengths, directions = np.linalg.svd(gradients * weights[:, None], full_matrices=False)
        is_strong = strengths > self._settings.weakest_direction * strengths[0]
        changed._set_directions(directions[is_strong][: self._settings.most_directions])
        return changed

    def _set_directions(self, directions: Floats) -> None:
        self.directions = directions
        sizes = [block.shape[1] for block in self._blocks(np.zeros((1, self.dim)))]
        self.groups = np.repeat(np.arange(len(sizes)), sizes)
        self.group_count = len(sizes)
        # Of each trend, the one variable that it stands for; -1 where it has none, or several.
        self.variables = np.concatenate(
            [
                np.arange(size) if size == self.dim and 0 < group < _GROUPS_BY_VARIABLE else np.full(size, -1)
                for group, size in enumerate(sizes)
            ]
        )
        self._norms = np.sqrt(sizes)[self.groups]

    def __call__(self, points: Floats) -> FeatureRows:
        trends = np.concatenate(self._blocks(points), axis=1)
        trends /= self._norms
        places = np.hstack([points, points @ self.directions.T]) if len(self.directions) else points
        reach = squared_norms(points) / (self.dim + self._settings.reach**2)
        return FeatureRows(trends, places, np.square(reach**2))  # two squares are quicker than a fourth power

    def _blocks(self, points: Floats) -> list[Floats]:
        along = points @ self.directions.T
        physical = logarithms = np.empty((len(points), 0))
        if self._to_physical is not None and len(self._skewed):
            with np.errstate(all="ignore"):
                x = self._to_physical(points)
                physical = _bounded((x[:, self._skewed] - self._centres) / self._scales)
                logarithms = _bounded((np.log(x[:, self._positive]) - self._log_centres) / self._log_scales)
        ones = np.ones((len(points), 1))
        return [ones, points, (points**2 - 1) / 2, physical, physical**2 / 2, logarithms, along, along**2 / 2]

    def _study_inputs(self, to_physical: Callable[[Floats], Floats]) -> None:
        """Unless all inputs are independent normals, the physical ones offer other trends than u does."""
        scores = ndtri((np.arange(64) + 0.5) / 64)
        probes = np.random.default_rng(0).permuted(np.tile(scores[:, None], self.dim), axis=0)
        with np.errstate(all="ignore"):
            x, far = to_physical(probes), to_physical(np.vstack([probes, 2.5 * probes]))
        varying = np.flatnonzero(np.ptp(far, axis=0) > 0)
        if len(varying) > self._settings.most_physical:
            return
        centres, scales = _centres_and_scales(x[:, varying], far[:, varying])
        if len(varying) == self.dim:
            standard = (x[:, varying] - centres) / scales
            if np.abs(standard - probes / _centres_and_scales(probes, probes)[1]).max() < 1e-6:
                return
        self._skewed, self._centres, self._scales = varying, centres, scales
        self._positive = varying[far[:, varying].min(axis=0) > 0]
        logarithms = np.log(x[:, self._positive]), np.log(far[:, self._positive])
        self._log_centres, self._log_scales = _centres_and_scales(*logarithms)


def _centres_and_scales(usual: Floats, far: Floats) -> tuple[Floats, Floats]:
    """By quantiles, which a heavy tail leaves alone. An input that is mostly constant takes its range instead."""
    low, centres, high = np.quantile(usual, [0.16, 0.5, 0.84], axis=0).reshape(3, -1)
    return centres, np.where(high > low, (high - low) / 2, np.ptp(far, axis=0))


def _bounded(values: Floats) -> Floats:
    """A heavy tail must not overflow a sum of squares. Unlike clip, this takes NaN to a limit."""
    return np.fmin(np.fmax(values, -1e12), 1e12)
