"""A change of g's scale that keeps its sign, and makes it easier to regress.

Snelson, Rasmussen and Ghahramani, "Warped Gaussian processes": the likelihood chooses it, with the other settings.
"""

import math
from dataclasses import dataclass

import numpy as np

from rarehpc.arrays import Floats

_CLEARANCE = 1e-4  # between the logarithm's pole and the nearest value, where the likelihood would be infinite


@dataclass(frozen=True)
class Warp:
    """First y = log(1 + g / shift), scaled so that a g of one `unit` gives one; then arcsinh(squeeze y) / squeeze.

    The logarithm suits a g that is a limit minus a product of inputs (shift < 0), or a product minus a limit. The
    arcsinh tames values far from zero. With an infinite shift and no squeeze, it only divides by the unit.
    """

    unit: float
    shift: float = math.inf
    squeeze: float = 0.0
    least: float = 1.0  # of 1 + g / shift among the fitted values; below it, the logarithm goes on as a line

    @classmethod
    def of(cls, values: Floats, unit: float, side: int, log_shift: float, log_squeeze: float) -> "Warp":
        """Any `log_shift` keeps the pole beyond these values, below them for `side` 1 and above them for -1."""
        edge = max(float(-values.min() if side > 0 else values.max()), 0.0)
        shift = edge * (1 + _CLEARANCE) + unit * math.exp(log_shift)
        return cls(unit, side * shift, math.exp(log_squeeze), 1 - edge / shift)

    def __call__(self, values: Floats) -> Floats:
        if self.shift == math.inf:
            return values / self.unit
        return np.arcsinh(self.squeeze * self._bent(values)) / self.squeeze

    def inverse(self, warped: Floats) -> Floats:
        if self.shift == math.inf:
            return warped * self.unit
        with np.errstate(over="ignore"):
            logarithms, edge = np.sinh(self.squeeze * warped) / self.squeeze * self._scale, math.log(self.least)
            return self.shift * (np.expm1(np.maximum(logarithms, edge)) + np.minimum(logarithms - edge, 0) * self.least)

    def with_log_slopes(self, values: Floats) -> tuple[Floats, Floats]:
        """The warped values, and the logarithm of the warp's slope at each."""
        squeezed = self.squeeze * self._bent(values)
        of_logarithm = np.log(np.maximum(1 + values / self.shift, self.least)) + math.log(self.shift * self._scale)
        return np.arcsinh(squeezed) / self.squeeze, -of_logarithm - np.log1p(squeezed**2) / 2

    @property
    def _scale(self) -> float:
        return math.copysign(math.log1p(self.unit / abs(self.shift)), self.shift)

    def _bent(self, values: Floats) -> Floats:
        shares = values / self.shift
        inside = np.maximum(shares, self.least - 1)
        return (np.log1p(inside) + (shares - inside) / self.least) / self._scale
