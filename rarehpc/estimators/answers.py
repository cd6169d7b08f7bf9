"""Answering a request from the model, in this process."""

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.errors import ModelError
from rarehpc.estimators.protocol import Request
from rarehpc.model.attempts import Attempt
from rarehpc.model.outputs import pack
from rarehpc.model.problem import Problem, attempt, limits_of, solve, system_values


def answer(problem: Problem, request: Request) -> Floats:
    points, level = request.points, request.level
    if request.gradient:
        return (
            _gradients_or_nan(problem, points, level) if request.tolerant else problem.evaluate_gradient(points, level)
        )
    return answer_from(problem, request, (attempt if request.tolerant else solve)(problem, points, level))


def answer_from(problem: Problem, request: Request, solved: Attempt) -> Floats:
    """From the solves at the request's points."""
    rows, limits = solved.components, limits_of(problem)
    if not request.components:
        return system_values(problem, rows)
    if not (request.outputs and limits and limits.outputs and len(rows)):
        return rows
    # Until an output has had a value its shape is not known, so a solve that lacks one gives none.
    is_whole = np.ones(len(rows), bool)
    for name in limits.outputs:
        values = solved.outputs.get(name, np.full(len(rows), np.nan))
        is_whole &= ~np.isnan(values).reshape(len(rows), -1).all(axis=1)
    packed = pack(solved.outputs if is_whole.any() else {}, limits.outputs, len(rows))
    packed[~is_whole] = np.nan
    return np.hstack([np.broadcast_to(rows, (len(rows), len(limits.names))), packed])


def _gradients_or_nan(problem: Problem, points: Floats, level: int) -> Floats:
    try:
        with np.errstate(all="ignore"):
            return problem.evaluate_gradient(points, level)
    except ModelError:
        if len(points) == 1:
            return np.full(points.shape, np.nan)
        return np.concatenate([_gradients_or_nan(problem, point[None], level) for point in points])
