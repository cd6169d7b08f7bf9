"""The slow ways to an accuracy, which need no fitted density."""

import math
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from rarehpc.estimators.budget import Budget
from rarehpc.estimators.counting import FailureCount
from rarehpc.estimators.protocol import Asking, Estimate, Estimation, Trace
from rarehpc.estimators.subsets import SubsetOptions, Subsets
from rarehpc.estimators.uncertainty import lognormal
from rarehpc.model.problem import Shape

_SAMPLES = 4000
_MOST_NUMBERS = 2**23
_FEWEST_RUNS = 8


def count_failures(shape: Shape, budget: Budget, rng: Generator, trace: Trace) -> Estimation:
    """Plain Monte Carlo, in batches that grow with the count."""
    counter = FailureCount(shape, rng, trace)
    while True:
        yield from counter.draw_batch(budget.calls_left, may_stop_early=True)
        counter.record()
        if budget.is_reached_by(trace.so_far.cov):
            return trace.so_far


def count_to_the_end(shape: Shape, budget: Budget, rng: Generator, trace: Trace) -> Asking[Estimate | None]:
    """Plain Monte Carlo with all of a tiny budget. None if the run goes on to a later goal."""
    counter = FailureCount(shape, rng, trace)
    yield from counter.draw(max(budget.calls_left, 1))
    counter.record()
    if budget.is_reached_by(trace.so_far.cov):
        return trace.so_far
    yield from counter.draw(1)  # past the budget, unless a later goal has a larger one
    counter.record()
    return None


def repeat_subsets(shape: Shape, budget: Budget, rng: Generator, trace: Trace) -> Estimation:
    """The mean of independent runs. Its CoV is the larger of what they report and what their spread shows."""
    options = SubsetOptions(samples=max(min(_SAMPLES, _MOST_NUMBERS // shape.dim), 500))
    runs: list[tuple[float, float]] = []
    best = Estimate(math.nan)
    while True:
        inner = Trace()
        run = yield from Subsets(shape, options, rng, inner).estimate(shape.finest, burn_in=0)
        trace.step("subsets", samples=options.samples, probability=run.probability, cov=run.cov)
        best = run if run.probability > 0 else best
        runs.append((run.probability, run.cov * run.probability if run.probability > 0 else 0))
        estimates, errors = np.transpose(runs)
        if not estimates.mean() > 0:
            continue
        variance = max(np.mean((errors / estimates.mean()) ** 2), np.var(estimates / estimates.mean()))
        mean = lognormal(float(estimates.mean()), math.sqrt(variance / max(len(runs) - 1, 1)))
        trace.so_far = replace(mean, failures=best.failures, log_weights=best.log_weights)
        if len(runs) >= _FEWEST_RUNS and budget.is_reached_by(mean.cov):
            return trace.so_far
