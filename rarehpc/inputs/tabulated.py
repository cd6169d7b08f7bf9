"""A distribution as a table of values and their normal scores, for one whose quantiles are slow or end too soon."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from rarehpc.arrays import Floats
from rarehpc.inputs.tails import LAST_SCORE

_TOLERANCE = 1e-7  # in scores
_ROUNDING = 1e-11  # relative; a narrower cell is not split
_MOST_KNOTS = 50_000
_MOST_HALVINGS = 60
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
ScoresAndDensity = Callable[[Floats], tuple[Floats, Floats]]  # the normal scores of values, and their log density


@dataclass(frozen=True, eq=False)
class Tabulated:
    """Has the usual methods of a frozen scipy.stats distribution. Beyond its last score, it keeps its last value.

    Between knots, score and value are monotone cubics of each other (Fritsch and Carlson, "Monotone piecewise cubic
    interpolation", 1980). An atom is a value with two knots.
    """

    x: Floats
    z: Floats
    slopes: Floats  # dz/dx
    name: str = ""
    bounds: tuple[float, float] = (-math.inf, math.inf)
    moments: tuple[float, float] | None = None  # mean and standard deviation, where they are known exactly
    is_smooth: bool = False  # its density is known to have no gap, however low it gets between its modes

    def __repr__(self) -> str:
        return self.name

    def value(self, z: ArrayLike) -> Floats:
        return _interpolate(self.z, self.x, _reciprocal(self.slopes), np.asarray(z, float))[0]

    def score(self, x: ArrayLike) -> Floats:
        x = np.asarray(x, float)
        inside = _interpolate(self.x, self.z, self.slopes, x)[0]
        return np.where(x < self.x[0], -np.inf, np.where(x >= self.x[-1], np.inf, inside))

    def support(self) -> tuple[float, float]:
        return self.bounds

    def cdf(self, x: ArrayLike) -> Floats:
        return ndtr(self.score(x))

    def sf(self, x: ArrayLike) -> Floats:
        return ndtr(-self.score(x))

    def ppf(self, q: ArrayLike) -> Floats:
        return self.value(ndtri(q))

    def isf(self, q: ArrayLike) -> Floats:
        return self.value(-ndtri(q))

    def logpdf(self, x: ArrayLike) -> Floats:
        x = np.asarray(x, float)
        z, slope = _interpolate(self.x, self.z, self.slopes, x)
        with np.errstate(divide="ignore"):
            return np.where((self.x[0] <= x) & (x <= self.x[-1]), np.log(slope) - z**2 / 2 - _LOG_ROOT_TWO_PI, -np.inf)

    def mean(self) -> float:
        return (self.moments or self._moments_of_table())[0]

    def std(self) -> float:
        return (self.moments or self._moments_of_table())[1]

    def var(self) -> float:
        return self.std() ** 2

    def stretched(self, factor: float, shift: float) -> "Tabulated":
        """The distribution of factor X + shift, for a factor > 0."""
        low, high = (factor * bound + shift for bound in self.bounds)
        moments = factor * self.mean() + shift, factor * self.std()
        return replace(
            self, x=factor * self.x + shift, slopes=self.slopes / factor, bounds=(low, high), moments=moments
        )

    def _moments_of_table(self) -> tuple[float, float]:
        """By a Gauss rule in each cell, so that atoms and gaps do no harm."""
        edges = np.union1d(self.z, np.linspace(-LAST_SCORE, LAST_SCORE, 301))
        nodes, weights = np.polynomial.legendre.leggauss(4)
        half_widths = np.diff(edges)[:, None] / 2
        z = (edges[:-1, None] + half_widths * (nodes + 1)).ravel()
        masses, x = (half_widths * weights).ravel() * np.exp(-(z**2) / 2 - _LOG_ROOT_TWO_PI), self.value(z)
        mean = float(masses @ x)
        return mean, math.sqrt(masses @ (x - mean) ** 2)


def normal_score(below: Floats, above: Floats) -> Floats:
    """From the smaller of the two tail probabilities."""
    return np.where(below < above, 1, -1) * ndtri(np.clip(np.minimum(below, above), 0, 1))


def tabulate(law: ScoresAndDensity, start: Floats, atoms: ArrayLike = (), noise: float = 0.0) -> Tabulated:
    """Halves the cells between the values of `start` until the table agrees with the law.

    `noise` is the error of the law's probabilities, where that is not in proportion to them.
    """
    before_atoms = np.nextafter(atoms, -np.inf)
    x = np.unique(np.concatenate([start, np.asarray(atoms), before_atoms]))
    z, slopes = _knots(law, x)
    lows, highs = x[:-1], x[1:]
    for _ in range(_MOST_HALVINGS):
        is_wide = highs - lows > _ROUNDING * np.maximum(np.abs(lows), np.abs(highs)) + 1e-300
        lows, highs = lows[is_wide], highs[is_wide]
        if not len(lows) or len(x) + len(lows) > _MOST_KNOTS:
            break
        middles = (lows + highs) / 2
        scores, their_slopes = _knots(law, middles)
        errors = _errors(Tabulated(x, _rising(z), slopes), middles, scores, their_slopes, highs - lows)
        is_rough = (errors > _TOLERANCE) & (errors * np.exp(-(scores**2) / 2) > noise)
        order = np.argsort(np.append(x, middles))
        x, z, slopes = (np.append(old, new)[order] for old, new in [(x, middles), (z, scores), (slopes, their_slopes)])
        lows, highs = np.append(lows[is_rough], middles[is_rough]), np.append(middles[is_rough], highs[is_rough])
    x, z = np.where(np.isin(x, before_atoms), np.nextafter(x, np.inf), x), _rising(z)
    first, last = max(np.sum(z <= -LAST_SCORE) - 1, 0), np.sum(z < LAST_SCORE)
    return Tabulated(x[first : last + 1], z[first : last + 1], slopes[first : last + 1])


def _knots(law: ScoresAndDensity, x: Floats) -> tuple[Floats, Floats]:
    with np.errstate(all="ignore"):
        z, log_density = law(x)
        z = np.clip(z, -LAST_SCORE, LAST_SCORE)
        slopes = np.exp(log_density + z**2 / 2 + _LOG_ROOT_TWO_PI)
    return z, np.nan_to_num(slopes, nan=0.0, posinf=1e300)


def _errors(table: Tabulated, x: Floats, z: Floats, slopes: Floats, widths: Floats) -> Floats:
    """In scores. The slope counts too, since the middle of a symmetric cell is right by chance."""
    found, found_slopes = _interpolate(table.x, table.z, table.slopes, x)
    back = _interpolate(table.x, table.z, table.slopes, table.value(z))[0]
    with np.errstate(over="ignore"):
        by_slope = np.where(np.abs(z) < LAST_SCORE, np.abs(found_slopes - slopes) * widths / 10, 0.0)
    return np.maximum(np.maximum(np.abs(found - z), np.abs(back - z)), by_slope)


def _rising(z: Floats) -> Floats:
    """Rounding in a far tail may break the order. It is restored from the median outwards."""
    middle = int(np.argmin(np.abs(z)))
    return np.append(np.minimum.accumulate(z[middle::-1])[:0:-1], np.maximum.accumulate(z[middle:]))


def _reciprocal(slopes: Floats) -> Floats:
    return np.reciprocal(np.maximum(slopes, 1e-300))


def _interpolate(knots: Floats, values: Floats, slopes: Floats, at: Floats) -> tuple[Floats, Floats]:
    """The cubic and its derivative. Slopes of at most three times a cell's own keep it monotone."""
    cell = np.clip(np.searchsorted(knots, at, side="right") - 1, 0, len(knots) - 2)
    width, rise = knots[cell + 1] - knots[cell], values[cell + 1] - values[cell]
    with np.errstate(all="ignore"):
        t = np.clip(np.where(width > 0, (at - knots[cell]) / width, at >= knots[cell]), 0, 1)
        secant = np.where(width > 0, rise / width, 0.0)
        first, second = (np.fmin(slopes[end] / secant, 3) for end in (cell, cell + 1))
    share = t * (first * (1 - t) ** 2 + t * (3 - 2 * t - second * (1 - t)))
    derivative = first * (1 - t) * (1 - 3 * t) + 6 * t * (1 - t) + second * t * (3 * t - 2)
    return np.where(t == 1, values[cell + 1], values[cell] + rise * share), secant * np.maximum(derivative, 0)
