"""How far a model's standard deviations can be trusted, by solves that it predicted before they were made."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from rarehpc.arrays import Floats


@dataclass(frozen=True)
class Calibration:
    """Prequential, after Dawid, "Statistical theory: the prequential approach".

    The errors' sizes give a first factor, and the signs correct it (Platt, "Probabilistic outputs for support vector
    machines"). Beyond a cliff an error is huge, but it makes no more signs wrong than a small one.
    """

    # The latest, in claimed standard deviations. A margin is negative where it had the wrong sign.
    residuals: Floats = field(default_factory=lambda: np.empty(0))
    margins: Floats = field(default_factory=lambda: np.empty(0))
    recent: int = 24  # so many count, or all of the last round; older ones are of a poorer model
    largest: float = 8.0  # a larger residual says no more about the others
    untested: float = 1.5  # the factor before the first
    spread: float = 0.2  # of the logarithm of the signs' correction, before they are seen
    blunders: float = 0.002  # the share of signs that are wrong whatever their margin

    @cached_property
    def factor(self) -> float:
        """For the standard deviations."""
        corrections = np.linspace(-5, 5, 101)
        factors = self._by_sizes * np.exp(self.spread * corrections)
        of_signs = np.log(self.blunders + ndtr(self.margins[:, None] / factors)).sum(axis=0)
        return float(factors[np.argmax(of_signs - corrections**2 / 2)])

    def after(self, residuals: Floats, margins: Floats | None = None) -> tuple["Calibration", float]:
        """With these standardised residuals; and their size, over the one that it expected."""
        new, count = np.minimum(np.abs(residuals), self.largest), max(self.recent, len(residuals))
        margins = self.margins if margins is None else np.append(self.margins, margins)[-2 * count :]
        tested = replace(self, residuals=np.append(self.residuals, new)[-count:], margins=margins)
        return tested, _root_mean_square(new) / self._by_sizes

    @property
    def _by_sizes(self) -> float:
        """A model gets no credit for errors that are smaller than it claimed."""
        return max(_root_mean_square(self.residuals), 1.0) if len(self.residuals) else self.untested


def _root_mean_square(values: Floats) -> float:
    return math.sqrt(values @ values / len(values))
