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
    """First y = log(1 + g / shift), scaled so that a g of one unit gives one; then arcsinh(squeeze y) / squeeze.

    The logarithm suits a g that is a limit minus a product of inputs (shift < 0), or a product minus a limit. The
    arcsinh tames values far from zero. Without shifts, it only divides by the units. Each column has its own of both.
    """

    units: Floats
    shifts: Floats | None = None
    squeeze: float = 0.0
    least: Floats | float = 1.0  # of 1 + g / shift among the fitted values; below it, the logarithm goes on as a line

    @classmethod
    def of(cls, values: Floats, units: Floats, side: int, log_shift: float, log_squeeze: float) -> "Warp":
        """Any `log_shift` keeps the pole beyond these values, below them for `side` 1 and above them for -1."""
        edges = np.max(-side * values, axis=0, initial=0.0)
        shifts = edges * (1 + _CLEARANCE) + units * math.exp(log_shift)
        return cls(units, side * shifts, math.exp(log_squeeze), 1 - edges / shifts)

    def __call__(self, values: Floats) -> Floats:
        if self.shifts is None:
            return values / self.units
        return np.arcsinh(self.squeeze * self._bent(values, self.shifts)) / self.squeeze

    def inverse(self, warped: Floats) -> Floats:
        if self.shifts is None:
            return warped * self.units
        with np.errstate(over="ignore"):
            logarithms = np.sinh(self.squeeze * warped) / self.squeeze * self._scales(self.shifts)
            inside = np.maximum(logarithms, np.log(self.least))
            return self.shifts * (np.expm1(inside) + np.minimum(logarithms - np.log(self.least), 0) * self.least)

    def with_log_slopes(self, values: Floats) -> tuple[Floats, Floats]:
        """The warped values, and the logarithm of the warp's slope at each."""
        assert self.shifts is not None
        squeezed = self.squeeze * self._bent(values, self.shifts)
        of_logarithm = np.log(
            np.maximum(1 + values / self.shifts, self.least) * self.shifts * self._scales(self.shifts)
        )
        return np.arcsinh(squeezed) / self.squeeze, -of_logarithm - np.log1p(squeezed**2) / 2

    def _scales(self, shifts: Floats) -> Floats:
        return np.copysign(np.log1p(self.units / np.abs(shifts)), shifts)

    def _bent(self, values: Floats, shifts: Floats) -> Floats:
        shares = values / shifts
        inside = np.maximum(shares, self.least - 1)
        return (np.log1p(inside) + (shares - inside) / self.least) / self._scales(shifts)
