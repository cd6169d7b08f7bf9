"""Line sampling: along each of many parallel lines, the failure probability is that of a half-line.

Koutsourelakis, Pradlwarter and Schuëller, "Reliability of structures in high dimensions, part I". A crossing
moves smoothly with the mesh, so the same lines on two levels resolve a difference however small it is.
"""

import numpy as np
from numpy.random import Generator
from scipy.special import ndtr

from rarehpc.arrays import Floats
from rarehpc.estimators.methods.form import Tangent
from rarehpc.estimators.protocol import Asking, Request

_TOLERANCE = 1e-10
_MOST_STEPS = 40
_PLAIN_STEPS = 8  # after these, every other step bisects, for a g that jumps across 0
_LONGEST_STEP = 1.0
_REACH = 6.0  # beyond the origin and the design point


class Lines:
    """Random lines at right angles to a tangent plane. A position along one is a standard normal variable."""

    def __init__(self, tangent: Tangent, count: int, dim: int, rng: Generator) -> None:
        self._tangent = tangent
        self._direction = np.pad(tangent.alpha, (0, dim - len(tangent.alpha)))
        points = rng.standard_normal((count, dim))
        self._feet = points - np.outer(points @ self._direction, self._direction)
        self._crossings = np.full(count, tangent.beta)

    def probabilities(self, level: int, dim: int) -> Asking[tuple[Floats, float]]:
        """Each line's failure probability, and how much of their mean the search for crossings leaves open.

        The search is a safeguarded secant method that starts from the crossings of the call before.
        """
        at, beta = self._crossings, self._tangent.beta
        safe, failed = np.full((2, len(at)), [[-np.inf], [np.inf]])
        before, g_before, step = np.full((3, len(at)), np.nan)
        slope = np.full(len(at), self._tangent.slope)
        open_ = np.arange(len(at))
        for count in range(_MOST_STEPS):
            t = at[open_]
            g = yield Request(self._feet[open_, :dim] + np.outer(t, self._direction[:dim]), level)
            safe[open_[g > 0]], failed[open_[g <= 0]] = t[g > 0], t[g <= 0]
            with np.errstate(all="ignore"):  # g may be infinite, and a bracket open
                secant = (g_before[open_] - g) / (t - before[open_])
                slope[open_[secant <= 0]] /= 4  # longer steps get across a plateau or a hump
                slope[open_] = np.where(np.isfinite(secant) & (secant > 0), secant, slope[open_])
                ahead = t + np.clip(g / slope[open_], -_LONGEST_STEP, _LONGEST_STEP)
                middle = (safe[open_] + failed[open_]) / 2
            is_slow = count >= _PLAIN_STEPS and count % 2 == 0
            bisects = np.isfinite(middle) & ((ahead < safe[open_]) | (ahead > failed[open_]) | is_slow)
            at[open_] = np.clip(np.where(bisects, middle, ahead), min(beta, 0) - _REACH, max(beta, 0) + _REACH)
            before[open_], g_before[open_], step[open_] = t, g, np.abs(at[open_] - t)
            open_ = open_[step[open_] > _TOLERANCE]
            if not len(open_):
                break
        return ndtr(-at), float(np.mean(ndtr(np.maximum(step, _TOLERANCE) - at) - ndtr(-at)))

    def overlooked(self, level: int, dim: int) -> Asking[float]:
        """Roughly the probability of failure behind the origin, on lines that are safe further on."""
        behind = -max(abs(self._tangent.beta), 1.0) - 0.5
        g = yield Request(self._feet[:, :dim] + behind * self._direction[:dim], level)
        return float(np.mean((g <= 0) & (self._crossings > behind)) * ndtr(behind))
