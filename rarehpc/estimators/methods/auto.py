"""The recipe of `auto`: which parts, in which order, and when to change method."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.random import Generator

from rarehpc.estimators.active_learning.acquisition import UncertaintyReduction
from rarehpc.estimators.active_learning.advice import Advice
from rarehpc.estimators.active_learning.correction import TwoPhaseCorrection
from rarehpc.estimators.active_learning.exploration import Exploration
from rarehpc.estimators.active_learning.known_solves import KnownSolvesCheck
from rarehpc.estimators.active_learning.loop import ActiveLearningLoop, Parts
from rarehpc.estimators.active_learning.schedule import schedule_for
from rarehpc.estimators.active_learning.solving import kept_solves, starting_set
from rarehpc.estimators.active_learning.stopping import Decision, StoppingRule
from rarehpc.estimators.active_learning.system_events import SystemEvents
from rarehpc.estimators.auto_options import AutoOptions
from rarehpc.estimators.budget import Budget, Context
from rarehpc.estimators.importance.design_points import DesignPointSearch
from rarehpc.estimators.importance.fallback import count_to_the_end
from rarehpc.estimators.importance.line_sampling import try_lines
from rarehpc.estimators.importance.long_series import LongSeries
from rarehpc.estimators.importance.multilevel_sampler import level_hierarchy
from rarehpc.estimators.importance.stages import HeadStart, Stages
from rarehpc.estimators.importance.stratified import by_states
from rarehpc.estimators.protocol import Asking, Estimate, Estimation, Trace
from rarehpc.estimators.uncertainty import no_failure
from rarehpc.model.problem import Shape
from rarehpc.sampling.subspace import WHOLE_SPACE
from rarehpc.surrogates.classification import GaussianClassifier
from rarehpc.surrogates.features import Features
from rarehpc.surrogates.model import Regressor
from rarehpc.surrogates.output_model import OutputRegressor
from rarehpc.surrogates.regression import GaussianRegressor
from rarehpc.surrogates.scikit_learn import ScikitRegressor
from rarehpc.surrogates.surrogate import Surrogate
from rarehpc.surrogates.training_set import TrainingSet


@dataclass(frozen=True)
class RecipeSettings:
    fewest_calls: int = 12  # for an initial design, a round and a correction
    fewest_for_question: int = 20
    most_inputs: int = 1200  # without a gradient; the initial design alone would outgrow the surrogate
    calls_for_levels: int = 1500  # a coarse solve counts in max_calls as a fine one does, so fewer use no levels
    history_inputs: int = 50  # from which a long series system may be the response to a random load in time
    calls_for_history: int = 300  # besides those for its slopes
    failures_to_explain: int = 20  # of the surrogate's, before lines are tried


RECIPE = RecipeSettings()


def auto(shape: Shape, options: AutoOptions, rng: Generator, trace: Trace) -> Estimation:
    if not options.max_calls:
        training = kept_solves(shape, trace.past.known)
        parts = learning_parts(training, [shape.finest], options, may_classify=True)
        return ActiveLearningLoop(
            SystemEvents(shape, rng), training, parts, Context(shape, Budget(options), rng, trace)
        ).predict()
    yield from check_known_solves(shape, options, trace)
    return (yield from by_states(within_stratum, shape, options, rng, trace))


def check_known_solves(shape: Shape, options: AutoOptions, trace: Trace) -> Asking[None]:
    """By the first goal, so that a run that goes on asks for the same points."""
    return KnownSolvesCheck()(shape, Budget(options, trace.past).goal.max_calls, trace)


def within_stratum(shape: Shape, options: AutoOptions, rng: Generator, trace: Trace) -> Estimation:
    context = Context(shape, Budget(options, trace.past), rng, trace)
    trace.so_far = no_failure(1.0)
    if options.learns(shape) and not is_too_wide(context):
        return context.charging(_with_learning(context, options))
    return context.charging(Stages(context, options.samples).estimate())


def is_too_wide(context: Context) -> bool:
    """To learn, where the budget has room for the other way."""
    shape = context.shape
    return shape.dim > RECIPE.most_inputs and not any(shape.has_gradient) and context.budget.calls_left > 10 * shape.dim


def learning_parts(training: TrainingSet, levels: list[int], options: AutoOptions, may_classify: bool) -> Parts:
    shape, exploration = training.shape, Exploration()
    regressor: Regressor = ScikitRegressor(options.surrogate.regressor) if options.surrogate else GaussianRegressor()
    if shape.limits and shape.limits.outputs:
        regressor = OutputRegressor(shape, regressor)
        exploration = Exploration(regressor.of_solver.variables)
    classifier = GaussianClassifier() if may_classify and options.surrogate is None else None
    return Parts(
        surrogate=Surrogate(levels, Features(shape.dim, shape.to_physical), regressor, classifier),
        exploration=exploration,
        acquisition=UncertaintyReduction(),
        correction=TwoPhaseCorrection(),
        stopping_rule=StoppingRule(may_try_lines=True),
        schedule=partial(schedule_for, dim=shape.dim, batch=options.batch, has_kept_outputs=training.has_kept_outputs),
        advice=Advice(),
    )


def _with_learning(context: Context, options: AutoOptions) -> Estimation:
    shape, trace = context.shape, context.trace
    training = starting_set(shape, trace.past.known, trace.past.paid)
    while context.budget.goal.max_calls + training.known < RECIPE.fewest_calls:
        if (counted := (yield from count_to_the_end(context))) is not None:
            return counted
    if shape.dim > RECIPE.history_inputs and not training.known and (estimate := (yield from _as_history(context))):
        return estimate

    def loop_on(levels: list[int]) -> ActiveLearningLoop:
        parts = learning_parts(training, levels, options, may_classify=len(levels) == 1)
        return ActiveLearningLoop(SystemEvents(shape, context.rng), training, parts, context)

    # With few inputs, the exploration and the correction that the finest level needs anyway are most of the cost.
    has_use_for_levels = shape.dim > WHOLE_SPACE and context.budget.goal.max_calls >= RECIPE.calls_for_levels
    levels = level_hierarchy(shape) if has_use_for_levels and not training.known else [shape.finest]
    loop = loop_on(levels)
    yield from loop.solve_initial_design()
    while (decision := (yield from loop.run())) is not Decision.FINISH:
        if decision is Decision.DROP_COARSE_LEVELS:
            trace.step("give up", level=levels[0])
            loop = loop_on([shape.finest])
        elif decision is Decision.TRY_LINES:
            if (estimate := (yield from _along_lines(loop, levels[0], context))) is not None:
                return estimate
            loop.parts = replace(loop.parts, stopping_rule=replace(loop.parts.stopping_rule, may_try_lines=False))
        else:
            trace.step("stop learning", solves=context.budget.spent)
            return (yield from Stages(context, options.samples, _head_start(training)).estimate())
    return loop.conclude()


def _as_history(context: Context) -> Asking[Estimate | None]:
    """A law of motion predicts all steps of a history from far fewer solves than a regression of each."""
    if context.budget.calls_left < 2 * context.shape.dim + RECIPE.calls_for_history:
        return None
    series = yield from LongSeries.recognise(context)
    return (yield from series.estimate()) if series and not (yield from series.has_hidden_region()) else None


def _along_lines(loop: ActiveLearningLoop, level: int, context: Context) -> Asking[Estimate | None]:
    """Where the surrogate is too rough for a cheap correction. The coarse level must first explain all failures."""
    focus = loop.events.focus
    if focus.importance.proposal is None:
        return None
    found = focus.importance.proposal.failures()
    samples = context.rng.choice(found.points, RECIPE.failures_to_explain, p=found.weights)
    guess = Estimate(focus.candidates.probability(), failures=samples)
    search = DesignPointSearch(guess, level, context.shape, context.rng, context.trace)
    training = loop.knowledge.training
    far_failures = training.points[(training.g(context.shape.finest) <= 0) & training.is_exploration]
    if not ((yield from search.explain(far_failures)) and search.is_complete):
        return None
    return (yield from try_lines(level, search.design_points, found, context))


def _head_start(training: TrainingSet) -> HeadStart:
    """No failure that was solved is forgotten, and the exploration points need not be made again."""
    values = training.g(training.shape.finest)
    count = np.sum(~np.isnan(values) & training.is_exploration)
    return HeadStart(failures=training.points[values <= 0], exploration_points=int(count))
