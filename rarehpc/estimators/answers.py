"""Answering a request from the model, in this process."""

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.errors import ModelError
from rarehpc.estimators.protocol import Request
from rarehpc.model.problem import Problem, attempt, evaluate_components, system_values


def answer(problem: Problem, request: Request) -> Floats:
    points, level = request.points, request.level
    if request.gradient:
        return (
            _gradients_or_nan(problem, points, level) if request.tolerant else problem.evaluate_gradient(points, level)
        )
    rows = (
        attempt(problem, points, level).components if request.tolerant else evaluate_components(problem, points, level)
    )
    return rows if request.components else system_values(problem, rows)


def _gradients_or_nan(problem: Problem, points: Floats, level: int) -> Floats:
    try:
        with np.errstate(all="ignore"):
            return problem.evaluate_gradient(points, level)
    except ModelError:
        if len(points) == 1:
            return np.full(points.shape, np.nan)
        return np.concatenate([_gradients_or_nan(problem, point[None], level) for point in points])
