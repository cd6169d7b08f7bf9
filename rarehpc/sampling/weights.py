"""Importance weights, held as logarithms. A weight of zero is -inf."""

import math

import numpy as np

from rarehpc.arrays import Floats


def log_indicator(inside: np.ndarray) -> Floats:
    return np.where(inside, 0.0, -np.inf)


def log_mean(log_weights: Floats) -> float:
    top = log_weights.max()
    return float(top + np.log(np.exp(log_weights - top).mean())) if top > -np.inf else -math.inf


def normalize(log_weights: Floats) -> Floats:
    """Weights that sum to one. At least one must be positive."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(log_weights: Floats) -> float:
    """Kish's effective sample size."""
    if not len(log_weights) or log_weights.max() == -np.inf:
        return 0.0
    weights = normalize(log_weights)
    return float(1 / (weights @ weights))


def noise_factor(weights: Floats) -> float:
    """The variance of a weighted mean over the weighted variance of its samples, for weights that sum to one."""
    inverse_size = float(weights @ weights)
    return inverse_size / max(1 - inverse_size, 1e-9)


def weight_cov(log_weights: Floats) -> float:
    """The coefficient of variation of the weights; infinite if all are zero."""
    size = effective_size(log_weights)
    return math.sqrt(max(len(log_weights) / size - 1, 0)) if size else math.inf


def tail_index(log_weights: Floats) -> float:
    """The shape k of a generalised Pareto law for the largest weights; NaN if they are too few or all alike.

    The variance is finite for k < 1/2, and the mean for k < 1. Zhang and Stephens, "A new and efficient
    estimation method for the generalized Pareto distribution".
    """
    ordered = np.sort(log_weights[log_weights > -np.inf])
    count = int(min(len(ordered) / 5, 3 * math.sqrt(len(ordered))))
    if count < 10:
        return math.nan
    top = np.exp(ordered[-count - 1 :] - ordered[-1])
    excess = top[1:] - top[0]
    if (quartile := excess[round(count / 4) - 1]) < 1e-100:
        return math.nan
    grid = 30 + math.isqrt(count)
    thetas = 1 / excess[-1] + (1 - np.sqrt(grid / (np.arange(grid) + 0.5))) / (3 * quartile)
    thetas = thetas[thetas != 0]
    shapes = np.log1p(-np.outer(thetas, excess)).mean(axis=1)
    theta = normalize(count * (np.log(-thetas / shapes) - shapes)) @ thetas
    return float(np.log1p(-theta * excess).mean())
