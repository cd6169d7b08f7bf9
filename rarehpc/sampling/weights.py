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
