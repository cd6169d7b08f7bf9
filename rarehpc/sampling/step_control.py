"""The step size of consensus-based sampling, from the equation (4.7) that the ensemble's moments follow.

Althaus, Papaioannou and Ullmann, "Consensus-based rare event estimation", section 4.5. Moments are a
matrix: the mean in the first row, the covariance below it. They decay towards their `pull`, which is
(m_beta, c_beta^2), at the rates 1 and 2.
"""

import math

import numpy as np

from rarehpc.arrays import Floats

_MOST_CHANGE = 5.0  # of the step, as a factor
_LONGEST = 1e6


class StepControl:
    """`step` is that of a small trial update until `start` has seen its outcome."""

    def __init__(self, moments: Floats, pull: Floats, tolerance: float) -> None:
        self._tolerance, self._moments = tolerance, moments
        self._rates = np.append(1.0, np.full(moments.shape[1], 2.0))[:, None]
        self._first_slope = self._rates * (pull - moments)
        self._first_pull: Floats | None = None
        self.step = 0.01 * self._norm(moments, moments) / max(self._norm(self._first_slope, moments), 1e-5)

    def start(self, moments: Floats, pull: Floats) -> None:
        """(4.19), with the minimum of the classical rule: the maximum would discard the smaller, safer guess."""
        bend = self._norm(self._rates * (pull - moments) - self._first_slope, self._moments) / self.step
        scale = max(bend, self._norm(self._first_slope, self._moments), 1e-15)
        self.step = min(100 * self.step, math.sqrt(0.01 / scale))

    def advance(self, pull: Floats, moments: Floats) -> None:
        """Note a step under `pull` that led to `moments`. Every second one changes the step size (4.18)."""
        if self._first_pull is None:
            self._first_pull = pull
            return
        gap = midpoint_gap(self._rates * self.step, self._first_pull, pull)
        error = self._norm(gap, np.maximum(np.abs(moments), np.abs(self._moments)))
        change = min(max(1 / math.sqrt(max(error, 1e-300)), 1 / _MOST_CHANGE), _MOST_CHANGE)
        self.step, self._moments, self._first_pull = min(self.step * change, _LONGEST), moments, None

    def _norm(self, change: Floats, size: Floats) -> float:
        """(4.17): the root mean square, in units of the absolute plus the relative tolerance."""
        return math.sqrt(np.mean((change / (1 + np.abs(size))) ** 2)) / self._tolerance


def midpoint_gap(decay: Floats, first_pull: Floats, second_pull: Floats) -> Floats:
    """One step of the exponential midpoint rule (4.11), (4.14), minus two Euler steps of rate x size = `decay`.

    Both have the same homogeneous term and weights with the same sum, which leaves the difference of the stages.
    """
    return (2 + np.expm1(-2 * decay) / decay + np.expm1(-decay)) * (second_pull - first_pull)
