"""Line sampling as a method, with levels or without.

Koutsourelakis, Pradlwarter and Schuëller, "Reliability of structures in high dimensions, part I". The direction of the
lines comes from the design points, and is refitted to the pilot lines.
"""

from numpy.random import Generator

from rarehpc.arrays import Floats
from rarehpc.estimators.budget import Budget, Context, Goal
from rarehpc.estimators.importance.line_sampler import LinesUnsuitableError
from rarehpc.estimators.importance.line_sampling import along_lines
from rarehpc.estimators.importance.proposals import WeightedFailures
from rarehpc.estimators.importance.stages import Stages
from rarehpc.estimators.protocol import Asking, Estimate, Estimation, Samples, Trace
from rarehpc.estimators.uncertainty import no_failure
from rarehpc.model.problem import Shape


class LineOptions(Goal):
    samples: Samples = 200


def line_sampling(shape: Shape, options: LineOptions, rng: Generator, trace: Trace) -> Estimation:
    """Where lines do not suit, the solves so far are not lost: it goes on as `auto` does without learning."""
    context = Context(shape, Budget(options, trace.past), rng, trace)
    trace.so_far = no_failure(1.0)
    reason = "it has no single rare failure region to aim at"

    def lines(level: int, design_points: list[Floats], found: WeightedFailures) -> Asking[Estimate | None]:
        nonlocal reason
        try:
            estimate = yield from along_lines(level, design_points, found, context)
        except LinesUnsuitableError as error:
            reason = str(error)
            return None
        reason = ""
        return estimate

    estimate = yield from context.charging(Stages(context, options.samples, first_try=lines).estimate())
    if reason:
        trace.warn(f"The problem does not suit line sampling, since {reason}. Single points were sampled instead.")
    return estimate
