"""Answering a request from the model, in this process."""

from collections.abc import Callable
from functools import partial

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.errors import ModelError
from rarehpc.estimators.protocol import Request
from rarehpc.model.problem import Problem, evaluate_components
from rarehpc.model.system import stack_components


def answer(problem: Problem, request: Request) -> Floats:
    evaluate: Callable[[Floats, int], Floats] = problem.evaluate
    if request.gradient:
        evaluate = problem.evaluate_gradient
    elif request.components:
        evaluate = partial(evaluate_components, problem)
    if not request.tolerant:
        return evaluate(request.points, request.level)

    def attempt(points: Floats) -> Floats | None:
        try:
            with np.errstate(all="ignore"):
                return evaluate(points, request.level)
        except ModelError:
            return None

    if (whole := attempt(request.points)) is not None:
        return whole
    missing = np.full((1, *request.answer_shape[1:]), np.nan)
    if len(request.points) == 1:
        return missing
    rows = [attempt(point[None]) for point in request.points]
    blocks = [missing if row is None else row for row in rows]
    return stack_components(blocks) if request.components else np.concatenate(blocks)
