"""Plain Monte Carlo."""

from typing import Annotated

from numpy.random import Generator
from pydantic import Field

from rarehpc.estimators.counting import FailureCount
from rarehpc.estimators.protocol import Estimation, Options, Positive, Trace
from rarehpc.model.problem import Shape

_RECORDED_BATCHES = 100


class MonteCarloOptions(Options):
    samples: Annotated[int, Field(ge=1)] = 100_000
    target_cov: Positive | None = None


def monte_carlo(shape: Shape, options: MonteCarloOptions, rng: Generator, trace: Trace) -> Estimation:
    """Counts failures in batches, so memory does not grow with `samples`. `target_cov` may stop it early."""
    limit = min(options.samples, options.max_calls or options.samples)
    count, recorded = FailureCount(shape, rng, trace), 0
    while count.drawn < options.samples:
        yield from count.draw_batch(limit - count.drawn, may_stop_early=bool(options.target_cov))
        is_precise = trace.so_far.cov <= (options.target_cov or -1)
        if is_precise or count.drawn == limit or count.drawn - recorded >= limit / _RECORDED_BATCHES:
            count.record()
            recorded = count.drawn
        if is_precise:
            return trace.so_far
    if options.target_cov:
        trace.warn(f"target_cov = {options.target_cov} was not reached with {count.drawn} samples. Raise samples.")
    return trace.so_far
