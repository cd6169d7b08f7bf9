"""Far quantiles of a distribution from its density alone."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp, ndtri_exp

from rarehpc.arrays import Floats

TAIL_START = 5.5  # up to this score, 1 - p keeps eight digits of p
LAST_SCORE = 37.5  # Phi(-37.5) is about the smallest normal float
_CELLS = 3000
_Map = Callable[[Floats], Floats]


def tail_from_density(logpdf: _Map, start: float, step: float) -> _Map | None:
    """The map from |z| to x beyond `start`, or None if the density does not give one."""
    from scipy.interpolate import CubicHermiteSpline

    if (knots := _integrated(logpdf, start, step)) is None:
        return None
    t, scores, slopes = knots
    spline = CubicHermiteSpline(scores, t, slopes)
    return lambda distance: start + step * np.sinh(spline(np.minimum(distance, scores[-1])))


def knots_from_density(logpdf: _Map, start: float, step: float) -> tuple[Floats, Floats, Floats] | None:
    """The same as a table: values of x from `start` outwards, their |z|, and |dz/dx|."""
    if (knots := _integrated(logpdf, start, step)) is None:
        return None
    t, scores, slopes = knots
    return start + step * np.sinh(t), scores, 1 / (slopes * abs(step) * np.cosh(t))


def _integrated(logpdf: _Map, start: float, step: float) -> tuple[Floats, Floats, Floats] | None:
    """Values of t, their |z|, and dt/d|z|.

    `step` has the tail's direction and rough scale. The density is integrated inwards over x = start + step sinh(t),
    which spans light and heavy tails alike.
    """

    def log_density(t: Floats) -> Floats:
        values = logpdf(start + step * np.sinh(t)) + np.log(abs(step) * np.cosh(t))
        return np.where(np.isfinite(values), values, -np.inf)

    edges = np.geomspace(1, 600, _CELLS + 1) - 1
    nodes, weights = np.polynomial.legendre.leggauss(12)
    half_widths = np.diff(edges)[:, None] / 2
    t = edges[:-1]
    with np.errstate(all="ignore"):
        log_masses = logsumexp(log_density(t[:, None] + half_widths * (nodes + 1)), b=half_widths * weights, axis=1)
        scores = -ndtri_exp(np.logaddexp.accumulate(log_masses[::-1])[::-1])
        slopes = np.exp(-(scores**2) / 2 - log_density(t)) / math.sqrt(2 * math.pi)
        is_usable = (np.diff(scores, prepend=-np.inf) > 0) & (scores < LAST_SCORE + 2) & np.isfinite(slopes)
    kept = np.logical_and.accumulate(is_usable)
    if kept.sum() < 2 or not 0 < scores[0] < TAIL_START:
        return None
    return t[kept], scores[kept], slopes[kept]
