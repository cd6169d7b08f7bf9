"""How far a model's standard deviations can be trusted, by solves that it predicted before they were made."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from rarehpc.arrays import Floats


@dataclass(frozen=True)
class Calibration:
    """Prequential, after Dawid, "Statistical theory: the prequential approach"."""

    residuals: Floats = field(default_factory=lambda: np.empty(0))  # the latest, in claimed standard deviations
    recent: int = 24  # so many count, or all of the last round; older ones are of a poorer model
    largest: float = 8.0  # a larger residual says no more about the others
    untested: float = 1.5  # the factor before the first

    @property
    def factor(self) -> float:
        """For the standard deviations. A model never gets credit for errors that are smaller than it claimed."""
        return max(_root_mean_square(self.residuals), 1.0) if len(self.residuals) else self.untested

    def after(self, residuals: Floats) -> tuple["Calibration", float]:
        """With these standardised residuals; and their size, over the one that it expected."""
        new = np.minimum(np.abs(residuals), self.largest)
        latest = np.append(self.residuals, new)[-max(self.recent, len(new)) :]
        return replace(self, residuals=latest), _root_mean_square(new) / self.factor


def _root_mean_square(values: Floats) -> float:
    return math.sqrt(values @ values / len(values))
