"""The tangent planes of all components of a system at once, from one solve for each input."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr

from rarehpc.arrays import Floats, Indices
from rarehpc.estimators.importance.descent import DESCENT
from rarehpc.estimators.protocol import Asking, Request

_NEGLIGIBLE = 1e-3  # of the likeliest component's probability
_STEP_BESIDE_KINKS = 1e-4  # so short that it crosses hardly any


@dataclass(frozen=True)
class TangentPlanes:
    """A component is its value at the origin plus a *response*, whose slopes these are.

    If it `is_two_sided`, it is that value less the size of the response, as in `limit - abs(x)`.
    """

    values: Floats
    slopes: Floats
    is_two_sided: bool = False

    @classmethod
    def measure(cls, at_origin: Floats, probe: Floats, level: int) -> Asking["TangentPlanes"]:
        """The `probe` is a point near the origin, in no particular direction."""
        either_way = yield Request(np.array([probe, -probe]), level, tolerant=True, components=True)
        with np.errstate(invalid="ignore"):  # a component may be infinite
            rise, other = either_way - at_origin
            is_two_sided = bool(np.all(rise <= 0) and np.abs(rise - other).sum() < np.abs(rise + other).sum() / 2)
            base, step = (probe, _STEP_BESIDE_KINKS) if is_two_sided else (0, DESCENT.difference_step)
            rows = yield Request(base + step * np.eye(len(probe)), level, tolerant=True, components=True)
            slopes = (rows - (either_way[0] if is_two_sided else at_origin)).T / step
        slopes = np.where(np.isfinite(slopes), slopes, 0)
        return cls(at_origin, _with_like_signs(slopes) if is_two_sided else slopes, is_two_sided)

    @cached_property
    def distances(self) -> Floats:
        """From the origin. Infinite for a component that has no slope, or fails there."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.values > 0, self.values / np.linalg.norm(self.slopes, axis=1), np.inf)

    @cached_property
    def relevant(self) -> Indices:
        """Those that are not far rarer than the likeliest."""
        logarithms = log_ndtr(-self.distances)
        return np.flatnonzero(logarithms > logarithms.max() + math.log(_NEGLIGIBLE))

    def each_side(self) -> "TangentPlanes":
        """With a plane for each way in which a component can fail."""
        if not self.is_two_sided:
            return self
        return TangentPlanes(np.tile(self.values, 2), np.vstack([self.slopes, -self.slopes]))

    def shortened(self, points: Floats) -> Floats:
        """Those that lie beyond a plane move straight towards the origin, up to the first."""
        planes = self.each_side()
        shares = -points @ planes.slopes[planes.relevant].T / planes.values[planes.relevant]
        return points / np.maximum(shares.max(axis=1, keepdims=True), 1)

    def components(self, responses: Floats) -> Floats:
        """Responses have a row for each component and a column for each point; components are the other way round."""
        return self.values + (-np.abs(responses) if self.is_two_sided else responses).T

    def responses(self, points: Floats, components: Floats) -> Floats:
        """A sign that the components hide is the one which the planes and the earlier responses make likelier."""
        with np.errstate(invalid="ignore"):
            responses = np.where(np.isfinite(self.values), components - self.values, 0).T
        if self.is_two_sided:
            covariance = self.slopes @ self.slopes.T
            factor = np.linalg.cholesky(covariance + 1e-3 * covariance.max() * np.eye(len(covariance)))
            expected = self.slopes @ points.T
            for row, response in enumerate(responses):
                np.copysign(response, expected[row], out=response)
                expected += np.outer(factor[:, row] / factor[row, row], response - expected[row])
        return responses


def _with_like_signs(slopes: Floats) -> Floats:
    """Each row gets the sign with which it agrees with the latest row that is much like it."""
    normals = slopes / np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)
    signs = np.ones(len(slopes))
    for row in range(1, len(slopes)):
        cosines = signs[:row] * (normals[:row] @ normals[row])
        alike = cosines[np.abs(cosines) >= 0.7 * np.abs(cosines).max()]  # the best may be half a period back
        signs[row] = math.copysign(1, alike[-1])
    return signs[:, None] * slopes
