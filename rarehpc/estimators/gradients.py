"""Gradients of g: the model's own where it has them, otherwise finite differences."""

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.estimators.protocol import Asking, Fraction, Options, Request
from rarehpc.model.problem import Shape

_BATCH_NUMBERS = 2**23


class GradientOptions(Options):
    gradient_step: Fraction = 1e-5


def batches(count: int, dim: int) -> list[Indices]:
    """The numbers of `count` points, in as few requests as memory allows."""
    return np.array_split(np.arange(count), 1 + count * dim // _BATCH_NUMBERS)


def ask_gradients(points: Floats, values: Floats, level: int, shape: Shape, step: float) -> Asking[Floats]:
    """One row per point. Forward differences go out together, as far as memory allows, and count as calls."""
    if shape.has_gradient[level]:
        return (yield Request(points, level, gradient=True))
    dim = points.shape[1]
    shifted = np.empty(points.size)
    for entries in batches(points.size, dim):
        neighbours = points[entries // dim]
        neighbours[np.arange(len(entries)), entries % dim] += step
        shifted[entries] = yield Request(neighbours, level)
    with np.errstate(invalid="ignore"):  # an infinite g has no slope
        return (shifted.reshape(points.shape) - values[:, None]) / step
