"""The recipes of `curve` and `solve_for`: with the parts of `auto` and one surrogate, or else event by event."""

import math
from collections.abc import Callable
from functools import partial

from numpy.random import Generator

from rarehpc.estimators.active_learning.loop import ActiveLearningLoop
from rarehpc.estimators.active_learning.solving import kept_solves, starting_set
from rarehpc.estimators.active_learning.stopping import Decision
from rarehpc.estimators.budget import Budget, Context
from rarehpc.estimators.importance.stratified import by_states
from rarehpc.estimators.methods.auto import RECIPE, check_known_solves, is_too_wide, learning_parts, within_stratum
from rarehpc.estimators.protocol import Estimate, Estimation, Trace
from rarehpc.estimators.questions.curve import CurveEvents, sampled_curve
from rarehpc.estimators.questions.family import Family
from rarehpc.estimators.questions.options import Question
from rarehpc.estimators.questions.sampled_family import SampledFamily, SharingFamily, StratifiedFamily
from rarehpc.estimators.questions.solve_for import sampled_solution
from rarehpc.estimators.questions.target_events import TargetEvents
from rarehpc.model.problem import Shape

Events = type[CurveEvents] | type[TargetEvents]
Sampling = Callable[[SampledFamily, Context], Estimation]


def _ask(
    events: Events, sampling: Sampling, shape: Shape, question: Question, rng: Generator, trace: Trace
) -> Estimation:
    yield from check_known_solves(shape, question, trace)
    family = Family(shape, question)
    context = Context(family.whole, Budget(question, trace.past), rng, trace)
    return (yield from context.charging(family.on_finest(_either(events, sampling, family, context)), advises=False))


def _either(kind: Events, sampling: Sampling, family: Family, context: Context) -> Estimation:
    shape, question, past = family.whole, family.question, context.trace.past
    if not question.max_calls:
        events = kind(family, context)
        training = kept_solves(shape, family.usable(past.known), events.centre)
        return ActiveLearningLoop(events, training, learning_parts(training, [0], question, False), context).predict()
    if question.learns(shape) and not (is_too_wide(context) or shape.steps):
        if context.budget.goal.max_calls < RECIPE.fewest_for_question and not past.known:
            context.trace.warn("A question cannot be answered from so few solves. Try max_calls=150.")
            return Estimate(math.nan, status="budget")
        events = kind(family, context)
        training = starting_set(shape, family.usable(past.known), family.usable(past.paid), events.centre)
        loop = ActiveLearningLoop(
            events, training, learning_parts(training, [0], question, may_classify=False), context
        )
        yield from loop.solve_initial_design()
        if (yield from loop.run()) is Decision.FINISH:
            return loop.conclude()
        context.trace.step("stop learning", solves=context.budget.spent)
    if shape.steps:
        return (yield from sampling(StratifiedFamily(family, context, partial(by_states, within_stratum)), context))
    return (yield from sampling(SharingFamily(family, context), context))


curve = partial(_ask, CurveEvents, sampled_curve)
solve_for = partial(_ask, TargetEvents, sampled_solution)
