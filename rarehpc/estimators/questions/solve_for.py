"""The value that gives a target probability, without a surrogate.

A rough scan of the range shows where the probability passes the target. One event near there is then measured in full,
and the tangent of beta leads from it to the solution and its interval.
"""

import math
from dataclasses import replace

import numpy as np

from rarehpc.estimators.budget import Context
from rarehpc.estimators.protocol import Asking, Estimate, Estimation, Point, Trace
from rarehpc.estimators.questions.crossing import beta_of, crossings, nearest, quantile
from rarehpc.estimators.questions.sampled_family import SampledFamily
from rarehpc.estimators.questions.solution import STEPS, concluded, options_of, standing, stepped
from rarehpc.estimators.subsets import SubsetOptions, Subsets


def sampled_solution(sampled: SampledFamily, context: Context) -> Estimation:
    family, budget, trace = sampled.family, context.budget, context.trace
    options, explored = options_of(family), None
    sampled.expected_runs = len(STEPS.scan) + STEPS.most_steps
    scan: list[Point] = []
    if family.is_varied:
        for position in STEPS.scan:
            scan.append(family.point("scan", position, (yield from _rough(sampled, position, context))))
            trace.so_far = Estimate(math.nan, points=tuple(scan))
        found = crossings(scan, options.target)
        if len(found) > 1:
            return concluded(family, scan, None, trace)
        start = found[0] if found else nearest(scan, options.target)
    else:
        samples = max(options.samples, STEPS.scan_samples)
        start, explored = yield from quantile(family.dim, options.target, samples, context.rng)
    position, slope = float(np.clip(start.position, *options.limits)), start.slope
    if not math.isfinite(position):
        return concluded(family, scan, None, trace)

    for _ in range(STEPS.most_steps):
        estimate = yield from sampled.measure(
            position, STEPS.rough_cov, explored if position == start.position else None
        )
        slope = yield from _slope(sampled, position, estimate, slope)
        trace.so_far = standing(scan, family.point("solution", position, estimate, slope))
        following = stepped(options, position, estimate.probability, slope, start)
        if following == position or abs(beta_of(estimate.probability) - options.beta) <= STEPS.close:
            break
        position = following
    if not family.is_varied and not start.slope * STEPS.uneven < slope < start.slope / STEPS.uneven:
        trace.warn("The probability rises unevenly with the threshold, as if g had steps. Look at a curve around it.")
    while True:
        solution = family.point("solution", position, (yield from sampled.measure(position, budget.rel_error)), slope)
        trace.so_far = standing(scan, solution)
        if not budget.go_on():
            return concluded(family, scan, solution, trace)


def _rough(sampled: SampledFamily, position: float, context: Context) -> Estimation:
    family = sampled.family
    if family.whole.steps:  # subset simulation would miss a rare state
        return (yield from sampled.measure(position, STEPS.rough_cov))
    options = SubsetOptions(samples=STEPS.scan_samples, min_probability=STEPS.below_target * options_of(family).target)
    subsets = Subsets(family.shape_at(position), options, context.rng, Trace())
    found = yield from family.at(position, subsets.estimate(0, burn_in=0))
    return replace(found, failures=None, log_weights=None)


def _slope(sampled: SampledFamily, position: float, here: Estimate, guess: float) -> Asking[float]:
    """From a second event, on the commoner side if the range allows. Far from the target, the guess will do."""
    options = options_of(sampled.family)
    is_far = abs(beta_of(here.probability) - options.beta) > STEPS.longest_step
    if not abs(guess) > 0 or not here.probability > 0 or is_far:
        return guess
    step = STEPS.for_slope / guess
    commoner, rarer = np.clip([position - step, position + step], *options.limits).tolist()
    other = commoner if abs(commoner - position) > abs(rarer - position) / 2 else rarer
    there = yield from sampled.measure(other, STEPS.rough_cov)
    return (beta_of(there.probability) - beta_of(here.probability)) / (other - position)
