"""`auto`: with learning or without, within a budget."""

from numpy.random import Generator

from rarehpc.estimators.active_learning.single_event import SingleEventLoop
from rarehpc.estimators.auto_options import AutoOptions
from rarehpc.estimators.budget import Budget, advice, usual_calls
from rarehpc.estimators.importance.stages import Stages
from rarehpc.estimators.protocol import Estimation, Request, Trace, relaying
from rarehpc.estimators.uncertainty import no_failure
from rarehpc.model.problem import Shape


def automatic(shape: Shape, options: AutoOptions, rng: Generator, trace: Trace) -> Estimation:
    earlier = [goal for goal in trace.past.goals if isinstance(goal, AutoOptions)]
    if trace.past.paid:  # nothing can be replayed
        earlier = []
    budget = Budget([*earlier, options], spent=sum(len(solves.points) for solves in trace.past.paid))
    trace.so_far = no_failure(1.0)

    def charged(request: Request) -> Request:
        spent = budget.spent
        if not budget.charge(request):
            trace.warn(advice(_calls_needed(spent, shape, options, trace), options.rel_error))
        return request

    if options.learns(shape):
        return relaying(SingleEventLoop(shape, budget, rng, trace).estimate(), charged)
    return relaying(Stages(shape, budget, rng, trace).estimate(), charged)


def _calls_needed(spent: int, shape: Shape, options: AutoOptions, trace: Trace) -> float:
    found = trace.so_far
    # With no failure seen, P is taken to lie three orders of magnitude below its bound.
    needed = usual_calls(found.probability or 1e-3 * found.interval[1], shape.dim, options.rel_error)
    if spent > needed and found.probability > 0:
        needed = spent * min(max(found.cov / options.rel_error, 1) ** 2, 1e6)
    return max(needed, 1.2 * spent)
