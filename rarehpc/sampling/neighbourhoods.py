"""Local averages over a cloud of points, under the weights exp(-distance^2 / 2)."""

import math

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.sampling.density import squared_norms

_BLOCK_NUMBERS = 2**17
# Of the grid. Together they keep every weight within 0.001 of its value, far below the noise of a local average.
_SPACING, _MARGIN = 0.75, 3.0
_NODES_PER_CENTRE = 4  # at which both ways take the same time


def neighbourhood_means(points: Floats, terms: Floats, is_centre: np.ndarray) -> Floats:
    """For each point that is a centre, the weighted mean of all points' rows of `terms`."""
    centres = points[is_centre]
    if points.shape[1] == 2:
        low, high = centres.min(axis=0) - _MARGIN, centres.max(axis=0) + _MARGIN
        if np.prod((high - low) / _SPACING) < _NODES_PER_CENTRE * len(centres):
            return _through_grid(points, terms, is_centre, low, high)
    return _pair_by_pair(centres, points, terms)


def _pair_by_pair(centres: Floats, points: Floats, terms: Floats) -> Floats:
    """Blocks keep the memory linear."""
    half_squares, means = squared_norms(points) / 2, []
    for block in np.array_split(centres, 1 + len(centres) // max(_BLOCK_NUMBERS // len(points), 64)):
        weights = block @ points.T
        weights -= half_squares
        weights -= weights.max(axis=1, keepdims=True)
        means.append(_exp(weights) @ terms / weights.sum(axis=1, keepdims=True))
    return np.concatenate(means)


def _through_grid(points: Floats, terms: Floats, is_centre: np.ndarray, low: Floats, high: Floats) -> Floats:
    """In linear time, since a weight is the integral of exp(-|centre - z|^2) exp(-|z - point|^2) over z.

    The trapezoidal rule for it converges very fast, splits by axis, and keeps every weight positive.
    """
    near = np.all((points > low - 1) & (points < high + 1), axis=1)
    axes = [a + _SPACING * np.arange(math.ceil((b - a) / _SPACING) + 1) for a, b in zip(low, high, strict=True)]
    from_x, from_y = (_exp(-(np.subtract.outer(*axis) ** 2)).T for axis in zip(axes, points[near].T, strict=True))
    to_x, to_y = from_x[is_centre[near]], from_y[is_centre[near]]
    columns = [np.ones(near.sum()), *np.ascontiguousarray(terms[near].T)]
    sums = np.array([np.einsum("cy,cy->c", to_x @ ((from_x.T * column) @ from_y), to_y) for column in columns])
    return (sums[1:] / sums[0]).T


def _exp(exponents: Floats) -> Floats:
    """In place, and never so small that a product is subnormal, which is slow."""
    return np.exp(np.maximum(exponents, -100, out=exponents), out=exponents)
