"""Weighted mixtures of distributions, kernel density estimates among them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp, ndtr

from rarehpc.arrays import Floats
from rarehpc.inputs.tabulated import Tabulated, normal_score, tabulate
from rarehpc.inputs.tails import LAST_SCORE

_START_SCORES = np.linspace(-LAST_SCORE, LAST_SCORE, 151)
_NUMBERS_AT_ONCE = 2**20
_MOST_KERNELS = 5000
_SAME_CENTRE = 0.02  # of the bandwidth
_LARGEST = 1e150  # its square is finite


def normal_mixture(weights: ArrayLike, means: ArrayLike, stds: ArrayLike) -> Tabulated:
    shares, centres, widths = np.broadcast_arrays(*(np.asarray(given, float) for given in (weights, means, stds)))
    shares = shares / shares.sum()
    mean, std = _mixed_moments(shares, centres, widths)
    name = f"mixture of {len(centres):,} normal distributions"
    if np.ptp(widths) == 0:
        name = f"kernel density, with {len(centres):,} normal kernels and bandwidth = {widths[0]:.6g}"
        if len(centres) > _MOST_KERNELS:
            shares, centres, widths = _merged(shares[shares > 0], centres[shares > 0], widths[0])

    def block(x: Floats) -> Floats:
        distances = (x[:, None] - centres) / widths
        beyond = ndtr(np.where(x < mean, 1, -1)[:, None] * distances) @ shares
        scores = np.where(x < mean, 1, -1) * normal_score(beyond, 1 - beyond)
        return np.array([scores, np.log(np.exp(-(distances**2) / 2) @ (shares / widths) / math.sqrt(2 * math.pi))])

    def law(x: Floats) -> tuple[Floats, Floats]:
        blocks = np.array_split(x, min(1 + len(x) * len(centres) // _NUMBERS_AT_ONCE, len(x)))
        scores, log_density = np.hstack([block(part) for part in blocks])
        return scores, log_density

    start = np.linspace(np.min(centres - LAST_SCORE * widths), np.max(centres + LAST_SCORE * widths), 65)
    return replace(tabulate(law, start), name=name, moments=(mean, std), is_smooth=True)


def _merged(shares: Floats, centres: Floats, bandwidth: float) -> tuple[Floats, Floats, Floats]:
    """Kernels that nearly coincide become one normal distribution with their mean and variance."""
    _, groups = np.unique(np.floor(centres / (_SAME_CENTRE * bandwidth)), return_inverse=True)
    totals = np.bincount(groups, shares)
    means = np.bincount(groups, shares * centres) / totals
    variances = np.bincount(groups, shares * (centres - means[groups]) ** 2) / totals
    return totals, means, np.sqrt(bandwidth**2 + variances)


def mixture(weights: ArrayLike, parts: Sequence[Any], atoms: ArrayLike, name: str) -> Tabulated:
    """Of frozen scipy.stats distributions, or the like. `atoms` are the values of the discrete ones."""
    shares = np.asarray(weights, float)
    shares = shares / shares.sum()
    is_continuous = np.array([hasattr(part, "logpdf") for part in parts])
    continuous = [part for part in parts if hasattr(part, "logpdf")]

    def law(x: Floats) -> tuple[Floats, Floats]:
        below, above = shares @ [part.cdf(x) for part in parts], shares @ [part.sf(x) for part in parts]
        densities = np.log(shares[is_continuous, None]) + [part.logpdf(x) for part in continuous]
        return normal_score(below, above), logsumexp(densities, axis=0)

    beyond, bounds = ndtr(-np.abs(_START_SCORES)), np.array([part.support() for part in parts], float)
    with np.errstate(all="ignore"):
        quantiles = [np.where(_START_SCORES < 0, part.ppf(beyond), part.isf(beyond)) for part in continuous]
    start = np.concatenate([*quantiles, bounds.ravel()])
    table = tabulate(law, start[np.abs(start) < _LARGEST], atoms)
    moments = _mixed_moments(shares, *np.transpose([(part.mean(), part.std()) for part in parts]))
    return replace(table, name=name, bounds=(float(bounds.min()), float(bounds.max())), moments=moments)


def _mixed_moments(shares: Floats, means: Floats, stds: Floats) -> tuple[float, float]:
    with np.errstate(invalid="ignore"):
        mean = float(shares @ means)
        return mean, math.sqrt(shares @ (stds**2 + (means - mean) ** 2))
