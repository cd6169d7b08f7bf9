"""What both questions do: keep the budget, learn if they may, and otherwise go from station to station."""

from collections.abc import Callable

from numpy.random import Generator

from rarehpc.estimators.active_learning.loop import MOST_INPUTS
from rarehpc.estimators.budget import Budget
from rarehpc.estimators.protocol import Estimation, Request, Trace, relaying
from rarehpc.estimators.questions.family import Family
from rarehpc.estimators.questions.family_loop import FEWEST_CALLS
from rarehpc.estimators.questions.options import Question
from rarehpc.model.problem import Shape

Way = Callable[[Family, Budget, Generator, Trace], Estimation]


def pursued(learning: Way, plain: Way, shape: Shape, question: Question, rng: Generator, trace: Trace) -> Estimation:
    """`learning` returns an estimate with the status "stalled" if it gives up."""
    family, past = Family(shape, question), trace.past
    earlier = [] if past.paid else [goal for goal in past.goals if isinstance(goal, Question)]
    budget = Budget([*earlier, question], spent=sum(len(solves.points) for solves in past.paid))

    def charged(request: Request) -> Request:
        budget.charge(request)
        return request

    def either() -> Estimation:
        is_too_wide = shape.dim > MOST_INPUTS and not shape.has_gradient[-1]
        if question.learns(shape) and budget.goal.max_calls >= FEWEST_CALLS and not (shape.steps or is_too_wide):
            estimate = yield from learning(family, budget, rng, trace)
            if estimate.status != "stalled":
                return estimate
        return (yield from plain(family, budget, rng, trace))

    return relaying(family.on_finest(either()), charged)
