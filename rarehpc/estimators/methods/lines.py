"""Line sampling as a method, with levels or without.

Koutsourelakis, Pradlwarter and Schuëller, "Reliability of structures in high dimensions, part I". The direction of the
lines is that of the design points, and is refitted to the pilot lines.
"""

import math
from dataclasses import replace

from numpy.random import Generator

from rarehpc.estimators.budget import Budget, Context, Goal
from rarehpc.estimators.importance.design_points import DesignPointSearch
from rarehpc.estimators.importance.line_sampler import LinesUnsuitableError
from rarehpc.estimators.importance.line_sampling import along_lines
from rarehpc.estimators.importance.multilevel_sampler import level_hierarchy
from rarehpc.estimators.importance.proposals import MixtureProposal
from rarehpc.estimators.protocol import Estimate, Estimation, Samples, Trace
from rarehpc.estimators.subsets import SubsetOptions, Subsets
from rarehpc.model.problem import Shape


class LineOptions(Goal):
    samples: Samples = 200


def line_sampling(shape: Shape, options: LineOptions, rng: Generator, trace: Trace) -> Estimation:
    context = Context(shape, Budget(options, trace.past), rng, trace)
    return context.charging(_from_coarsest_level(context, options))


def _from_coarsest_level(context: Context, options: LineOptions) -> Estimation:
    for level in level_hierarchy(context.shape):
        try:
            return (yield from _from_level(level, context, options))
        except LinesUnsuitableError as error:
            reason = str(error)
            context.trace.step("give up", level=level)
    context.trace.warn(f'Lines do not suit this problem: {reason}. Use "auto".')
    found = context.trace.so_far
    return found if found.status == "no-failure" else replace(found, status="stalled")


def _from_level(level: int, context: Context, options: LineOptions) -> Estimation:
    """A small subset simulation gives the first failures, and the design-point search their regions."""
    shape, rng, trace = context.shape, context.rng, context.trace
    subsets = Subsets(shape.up_to(level), SubsetOptions(samples=options.samples), rng, Trace())
    explored = yield from subsets.estimate(level, burn_in=0)
    trace.step("explore", level=level, probability=explored.probability, cov=explored.cov)
    trace.so_far = explored if level == shape.finest else Estimate(explored.probability, math.inf, (0.0, 1.0))
    if explored.probability > 0.4:
        raise LinesUnsuitableError("failure is so common that it has no one direction")
    search = DesignPointSearch(explored, level, shape, rng, trace)
    if not ((yield from search.run()) and search.is_complete):
        raise LinesUnsuitableError("it has too many failure regions")
    return (yield from along_lines(level, search.design_points, MixtureProposal(search, rng).failures(), context))
