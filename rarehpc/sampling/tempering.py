"""Choosing the next density of a sequence: by the spread of its weights, or by the samples that it keeps."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import brentq

from rarehpc.arrays import Floats
from rarehpc.sampling.indicators import INDICATORS
from rarehpc.sampling.weights import weight_cov

_STRIDE = 1.5  # of the search for a bracket, in the logarithm
_LARGEST_UNSEEN_WEIGHT = 300  # over the mean weight; a plane reaches it at about beta = 9
_HEAVY_TAIL = 0.45  # the weights are about to lose their variance; a plane gives 0 to 0.3


def log_smooth_indicator(g: Floats, sigma: float) -> Floats:
    """log Phi(-g / sigma). An infinite sigma stands for the prior, whose factor is 1."""
    return INDICATORS["normal"].log_value(g, sigma)


def next_sigma(g: Floats, sigma: float, log_weights: Callable[[float], Floats], target_cov: float) -> float | None:
    """The next smaller width of a smooth indicator, or None if no width spreads the weights that far.

    The search runs over the magnitudes in g, so rescaling g rescales the answer.
    """
    sizes = np.abs(g[np.isfinite(g) & (g != 0)])
    if not len(sizes):
        return None
    widest = min(math.log(sigma), math.log(sizes.max()) + 7 - math.log(min(target_cov, 1)), 700)
    narrowest = max(math.log(sizes.min()) - 14, -700)
    # Whatever the width, an infinite g has no weight.
    possible = g < np.inf

    @cache
    def excess(log_sigma: float) -> float:
        return min(weight_cov(log_weights(math.exp(log_sigma))[possible]), 1e9) - target_cov

    found = _first_root(excess, widest, narrowest)
    return None if found is None else math.exp(found)


def is_blind(g: Floats, log_gain: float, tail_index: float = 0.0) -> bool:
    """Whether a step puts its weight on values of g that no sample has reached.

    `log_gain` is the weight at g = 0 over the samples' mean. It is large where g is nearly flat and then
    drops. The mean is then too low by orders of magnitude, while the samples' weights look even.
    Where they show a heavy tail already, a tenth of the gain is too much.
    """
    limit = _LARGEST_UNSEEN_WEIGHT / (10 if tail_index > _HEAVY_TAIL else 1)
    return bool(g.min() > 0 and log_gain > math.log(limit))


def next_exponent(log_ratios: Floats, target_cov: float, most: float) -> float:
    """The largest step, up to `most`, for which the weights ratio ** step stay within the target."""
    finite = log_ratios[np.isfinite(log_ratios)]
    if not len(finite) or weight_cov(most * finite) <= target_cov:
        return most

    @cache
    def slack(log_step: float) -> float:
        return target_cov - weight_cov(math.exp(log_step) * finite)

    # The CoV grows with the step, and is of order one where the typical weight is 1 / e of the largest.
    start = -math.log(max(float(np.sum((finite.max() - finite) / len(finite))), 1 / most))
    while start < math.log(most) and slack(start) >= 0:
        start += _STRIDE
    found = _first_root(slack, min(start, math.log(most)), -700)
    return most if found is None else math.exp(found)


def _first_root(excess: Callable[[float], float], start: float, end: float) -> float | None:
    """The first point from `start` down to `end` at which `excess` rises to zero."""
    if excess(start) >= 0:
        return start
    upper = start
    while upper > end:
        lower = upper - _STRIDE
        if excess(lower) >= 0:
            return float(brentq(excess, lower, upper, xtol=1e-12))
        upper = lower
    return None


def kept_count(wanted: float, samples: int) -> int:
    """How many samples a threshold keeps: at least one, and never all."""
    return min(max(round(wanted), 1), samples - 1)


def next_threshold(g: Floats, count: int) -> float:
    """The threshold >= 0 that keeps the `count` smallest values, or as near to that as ties allow.

    It lies just below the next value: that makes the product of the fractions unbiased for independent
    samples, and it steps off a plateau as soon as one sample has.
    """
    following = np.partition(g, count)[count]
    threshold = np.nextafter(following, -np.inf) if g.min() < following else following
    return max(float(threshold), 0.0)
