"""The value that gives a target probability.

A rough scan of the range shows where the probability passes the target. One event near there is then measured in full,
and the tangent of beta leads from it to the solution and its interval.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from rarehpc.estimators.budget import Budget
from rarehpc.estimators.protocol import Asking, Estimate, Estimation, Point, Trace
from rarehpc.estimators.questions.crossing import beta_of, crossings, nearest, quantile
from rarehpc.estimators.questions.family import Family
from rarehpc.estimators.questions.options import SolveOptions
from rarehpc.estimators.questions.recipe import pursued
from rarehpc.estimators.questions.sampled_family import SampledFamily
from rarehpc.estimators.questions.solution import (
    CLOSE,
    FOR_SLOPE,
    LONGEST_STEP,
    MOST_STEPS,
    SCAN,
    SCAN_SAMPLES,
    concluded,
    options_of,
    standing,
    stepped,
)
from rarehpc.estimators.questions.target_events import TargetLoop
from rarehpc.estimators.subsets import SubsetOptions, Subsets
from rarehpc.model.problem import Shape

_BELOW_TARGET = 1e-3  # a scan need not know how much rarer an event is than this share of the target
_ROUGH = 0.15  # the CoV of a step on the way
_UNEVEN = 3.0  # the factor between two slopes


def for_target(shape: Shape, options: SolveOptions, rng: Generator, trace: Trace) -> Estimation:
    return pursued(_with_learning, _by_stations, shape, options, rng, trace)


def _by_stations(family: Family, budget: Budget, rng: Generator, trace: Trace) -> Estimation:
    options, explored = options_of(family), None
    sampled = SampledFamily(family, rng, trace, budget.calls_left // (len(SCAN) + MOST_STEPS))
    scan: list[Point] = []
    if family.is_varied:
        for position in SCAN:
            scan.append(Point("scan", position, (yield from _rough(family, position, sampled, rng))))
            trace.so_far = Estimate(math.nan, points=tuple(scan))
        found = crossings(scan, options.target)
        if len(found) > 1:
            return concluded(family, scan, None, trace)
        start = found[0] if found else nearest(scan, options.target)
    else:
        start, explored = yield from quantile(family.dim, options.target, max(options.samples, SCAN_SAMPLES), rng)
    position, slope = float(np.clip(start.position, *options.limits)), start.slope
    if not math.isfinite(position):
        return concluded(family, scan, None, trace)

    for _ in range(MOST_STEPS):
        estimate = yield from sampled.measure(position, _ROUGH, explored if position == start.position else None)
        slope = yield from _slope(options, sampled, position, estimate, slope)
        trace.so_far = standing(scan, Point("solution", position, estimate, slope))
        following = stepped(options, position, estimate.probability, slope, start)
        if following == position or abs(beta_of(estimate.probability) - options.beta) <= CLOSE:
            break
        position = following
    if not family.is_varied and not start.slope * _UNEVEN < slope < start.slope / _UNEVEN:
        trace.warn("The probability rises unevenly with the threshold, as if g had steps. Look at a curve around it.")
    while True:
        solution = Point("solution", position, (yield from sampled.measure(position, budget.rel_error)), slope)
        trace.so_far = standing(scan, solution)
        if not budget.go_on():
            return concluded(family, scan, solution, trace)


def _rough(family: Family, position: float, sampled: SampledFamily, rng: Generator) -> Estimation:
    if family.whole.steps:  # subset simulation would miss a rare state
        return (yield from sampled.measure(position, _ROUGH))
    least = _BELOW_TARGET * options_of(family).target
    subsets = Subsets(
        family.shape_at(position), SubsetOptions(samples=SCAN_SAMPLES, min_probability=least), rng, Trace()
    )
    found = yield from family.at(position, subsets.estimate(0, burn_in=0))
    return replace(found, failures=None, log_weights=None)


def _slope(
    options: SolveOptions, sampled: SampledFamily, position: float, here: Estimate, guess: float
) -> Asking[float]:
    """From a second event, on the commoner side if the range allows. Far from the target, the guess will do."""
    is_far = abs(beta_of(here.probability) - options.beta) > LONGEST_STEP
    if not abs(guess) > 0 or not here.probability > 0 or is_far:
        return guess
    others = np.clip([position - FOR_SLOPE / guess, position + FOR_SLOPE / guess], *options.limits).tolist()
    other = others[0] if abs(others[0] - position) > abs(others[1] - position) / 2 else others[1]
    there = yield from sampled.measure(other, _ROUGH)
    return (beta_of(there.probability) - beta_of(here.probability)) / (other - position)


def _with_learning(family: Family, budget: Budget, rng: Generator, trace: Trace) -> Estimation:
    loop = TargetLoop(family, budget, rng, trace)
    if not (yield from loop.pursue()):
        return Estimate(math.nan, status="stalled")
    is_accurate = loop.warn([loop.focus])
    found = concluded(family, loop.scan, loop.solution, trace, is_cut_short=not is_accurate)
    return replace(found, status="budget") if found.status == "converged" and not is_accurate else found
