"""What the tests of the parts of `auto` share."""

import numpy as np

import rarehpc as rh
from rarehpc.estimators.active_learning.event_sets import Knowledge
from rarehpc.estimators.active_learning.schedule import LoopState
from rarehpc.estimators.active_learning.solving import solve
from rarehpc.estimators.answers import answer
from rarehpc.estimators.budget import Budget, Context, Goal
from rarehpc.estimators.protocol import Trace
from rarehpc.model.problem import shape_of
from rarehpc.surrogates.features import Features
from rarehpc.surrogates.regression import GaussianRegressor
from rarehpc.surrogates.surrogate import Surrogate
from rarehpc.surrogates.training_set import TrainingSet


def solved_by(problem, asking, asked=None):
    """What `asking` returns. A list `asked` gets its requests."""
    try:
        request = next(asking)
        while True:
            if asked is not None:
                asked.append(request)
            request = asking.send(answer(problem, request))
    except StopIteration as end:
        return end.value


def context_of(problem, seed=0, **goal):
    return Context(shape_of(problem), Budget(Goal(**goal)), np.random.default_rng(seed), Trace())


def knowledge_of(problem, levels=(0,), count=30, spread=2.0):
    """A surrogate that has learnt the problem from so many wide samples."""
    shape = shape_of(problem)
    training = TrainingSet(shape)
    rows = training.add(spread * np.random.default_rng(0).standard_normal((count, shape.dim)))
    for level in levels:
        solved_by(problem, solve(training, rows, level))
    return Knowledge(training, Surrogate(list(levels), Features(shape.dim, None), GaussianRegressor()).fit(training))


def plane(beta, dim=2):
    return rh.Problem(lambda u: beta - u[:, 0], dim)


def state(**changes):
    """Of a loop that has learnt its event well."""
    fields = {"goal": Goal(), "cost": 100.0, "calls": 100, "correction_cost": 20.0, "guess": 1e-5, "distance": 4.3}
    fields |= {"coverage": 0.95}
    fields |= {"has_failures": True, "residual": 1.0, "missing_exploration": 0, "has_unexplained": False}
    return LoopState(**fields | changes)
