"""A continuous distribution that is cut to a range, accurate however far out the range or the tail lies."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rarehpc.arrays import Floats


class Truncated:
    """Has the usual methods of a frozen scipy.stats distribution. `parent` is the one before the cut."""

    def __init__(self, parent: Any, low: ArrayLike, high: ArrayLike) -> None:
        self.parent, self.cuts = parent, (low, high)
        first, last = parent.support()
        self._low, self._high = np.maximum(low, first), np.minimum(high, last)
        self._below, self._above = parent.cdf(self._low), parent.sf(self._high)
        mass = self._between(self._low, self._high)
        self.mass = np.where(mass > 0, mass, np.nan)

    def __repr__(self) -> str:
        name = self.parent.dist.name if hasattr(self.parent, "dist") else self.parent
        return f"Truncated({name}, {self._low}, {self._high})"

    def support(self) -> tuple[Any, Any]:
        return self._low, self._high

    def cdf(self, x: ArrayLike) -> Floats:
        return self._between(self._low, np.clip(x, self._low, self._high)) / self.mass

    def sf(self, x: ArrayLike) -> Floats:
        return self._between(np.clip(x, self._low, self._high), self._high) / self.mass

    def logpdf(self, x: ArrayLike) -> Floats:
        return np.where((self._low <= x) & (x <= self._high), self.parent.logpdf(x) - np.log(self.mass), -np.inf)

    def pdf(self, x: ArrayLike) -> Floats:
        return np.exp(self.logpdf(x))

    def ppf(self, q: ArrayLike) -> Floats:
        return self._quantile(np.asarray(q), 1 - np.asarray(q))

    def isf(self, q: ArrayLike) -> Floats:
        return self._quantile(1 - np.asarray(q), np.asarray(q))

    def rvs(self, size: Any = None, random_state: Any = None) -> Floats:
        return self.ppf(np.random.default_rng(random_state).random(size))

    def median(self) -> float:
        return float(self.ppf(0.5))

    def mean(self) -> float:
        values, weights = self._quadrature()
        return float(weights @ values)

    def var(self) -> float:
        values, weights = self._quadrature()
        return float(weights @ (values - weights @ values) ** 2)

    def std(self) -> float:
        return self.var() ** 0.5

    def _between(self, low: Any, high: Any) -> Floats:
        cdf, sf = self.parent.cdf, self.parent.sf
        return np.where(cdf(low) > 0.5, sf(low) - sf(high), cdf(high) - cdf(low))

    def _quantile(self, below: Floats, above: Floats) -> Floats:
        """From whichever of the parent's two tail probabilities is the smaller."""
        below, above = self._below + self.mass * below, self._above + self.mass * above
        x = np.where(below < above, self.parent.ppf(np.minimum(below, 0.5)), self.parent.isf(np.minimum(above, 0.5)))
        return np.clip(x, self._low, self._high)

    def _quadrature(self) -> tuple[Floats, Floats]:
        from scipy.special import ndtr

        scores = np.linspace(-8, 8, 321)
        weights = np.exp(-(scores**2) / 2)
        return self._quantile(ndtr(scores), ndtr(-scores)), weights / weights.sum()
