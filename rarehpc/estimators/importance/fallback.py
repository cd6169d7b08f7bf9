"""The slow ways to an accuracy, which need no fitted density."""

import math
from dataclasses import replace

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.estimators.budget import Context
from rarehpc.estimators.counting import FailureCount
from rarehpc.estimators.protocol import Asking, Estimate, Estimation, Trace
from rarehpc.estimators.subsets import SubsetOptions, Subsets
from rarehpc.estimators.uncertainty import lognormal


def count_failures(context: Context) -> Estimation:
    """Plain Monte Carlo, in batches that grow with the count."""
    counter = FailureCount(context.shape, context.rng, context.trace)
    while True:
        yield from counter.draw_batch(context.budget.calls_left, may_stop_early=True)
        counter.record()
        if context.budget.is_reached_by(context.trace.so_far.cov):
            return context.trace.so_far


def count_to_the_end(context: Context) -> Asking[Estimate | None]:
    """Plain Monte Carlo with all of a tiny budget. None if the run goes on to a later goal."""
    counter = FailureCount(context.shape, context.rng, context.trace)
    yield from counter.draw(max(context.budget.calls_left, 1))
    counter.record()
    if context.budget.is_reached_by(context.trace.so_far.cov):
        return context.trace.so_far
    yield from counter.draw(1)  # past the budget, unless a later goal has a larger one
    counter.record()
    return None


def repeat_subsets(context: Context, samples: int = 4000, fewest_runs: int = 8) -> Estimation:
    """The mean of independent runs. Its CoV is the larger of what they report and what their spread shows."""
    shape, trace = context.shape, context.trace
    options = SubsetOptions(samples=max(min(samples, 2**23 // shape.dim), 500))  # for memory's sake
    runs: list[tuple[float, float]] = []
    failures: list[Floats] = []
    log_weights: list[Floats] = []
    while True:
        run = yield from Subsets(shape, options, context.rng, Trace()).estimate(shape.finest, burn_in=0)
        trace.step("subsets", samples=options.samples, probability=run.probability, cov=run.cov)
        if run.probability > 0 and run.failures is not None:  # some of each run, since the CoV is that of them all
            failures.append(run.failures[::fewest_runs].copy())
            log_weights.append(np.full(len(failures[-1]), math.log(run.probability / len(failures[-1]))))
        runs.append((run.probability, run.cov * run.probability if run.probability > 0 else 0))
        estimates, errors = np.transpose(runs)
        if not estimates.mean() > 0:
            continue
        variance = max(np.mean((errors / estimates.mean()) ** 2), np.var(estimates / estimates.mean()))
        mean = lognormal(float(estimates.mean()), math.sqrt(variance / max(len(runs) - 1, 1)))
        trace.so_far = replace(mean, failures=np.vstack(failures), log_weights=np.concatenate(log_weights))
        if len(runs) >= fewest_runs and context.budget.is_reached_by(mean.cov):
            return trace.so_far
