"""Plain Monte Carlo."""

from typing import Annotated

import numpy as np
from numpy.random import Generator
from pydantic import Field

from rarehpc.estimators.protocol import Estimation, Options, Positive, Request, Trace
from rarehpc.estimators.uncertainty import binomial, with_failures
from rarehpc.model.problem import Shape

_BATCH_NUMBERS = 2**21
_FIRST_BATCH = 1000
_KEPT_FAILURES = 1000
_RECORDED_BATCHES = 100


class MonteCarloOptions(Options):
    samples: Annotated[int, Field(ge=1)] = 100_000
    target_cov: Positive | None = None


def monte_carlo(shape: Shape, options: MonteCarloOptions, rng: Generator, trace: Trace) -> Estimation:
    """Counts failures in batches, so memory does not grow with `samples`. `target_cov` may stop it early."""
    limit = min(options.samples, options.max_calls or options.samples)
    drawn = failures = recorded = 0
    kept = np.empty((0, shape.dim))
    while drawn < options.samples:
        size = min(max(_BATCH_NUMBERS // shape.dim, 1), limit - drawn)
        if options.target_cov:
            size = min(size, max(_FIRST_BATCH, drawn // 4))
        points = rng.standard_normal((max(size, 1), shape.dim))  # one past the budget ends the run as such
        failed = (yield Request(points, shape.finest)) <= 0
        drawn, failures = drawn + size, failures + int(failed.sum())
        kept = np.concatenate([kept, points[failed][: _KEPT_FAILURES - len(kept)]])
        trace.so_far = with_failures(binomial(failures, drawn), kept, np.zeros(len(kept)))

        is_precise = trace.so_far.cov <= (options.target_cov or -1)
        if is_precise or drawn == limit or drawn - recorded >= limit / _RECORDED_BATCHES:
            trace.step("batch", samples=drawn, failures=failures)
            recorded = drawn
        if is_precise:
            return trace.so_far
    if options.target_cov:
        trace.warn(f"target_cov = {options.target_cov} was not reached with {drawn} samples. Raise samples.")
    return trace.so_far
