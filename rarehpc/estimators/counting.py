"""Counting the failures among plain samples."""

import numpy as np
from numpy.random import Generator

from rarehpc.estimators.protocol import Asking, Request, Trace
from rarehpc.estimators.uncertainty import binomial, with_failures
from rarehpc.model.problem import Shape

_BATCH_NUMBERS = 2**21
_FIRST_BATCH = 1000
_KEPT_FAILURES = 1000


class FailureCount:
    """Plain samples so far. It keeps `trace.so_far` current."""

    def __init__(self, shape: Shape, rng: Generator, trace: Trace) -> None:
        self._shape, self._rng, self._trace = shape, rng, trace
        self._kept = np.empty((0, shape.dim))
        self.drawn = self._failures = 0

    def draw_batch(self, most: int, may_stop_early: bool) -> Asking[None]:
        """As many as memory allows or, so that an early stop wastes few, a number that grows with the count."""
        size = min(max(_BATCH_NUMBERS // self._shape.dim, 1), most)
        if may_stop_early:
            size = min(size, max(_FIRST_BATCH, self.drawn // 4))
        yield from self.draw(max(size, 1))  # one past the budget ends the run as such

    def draw(self, size: int) -> Asking[None]:
        points = self._rng.standard_normal((size, self._shape.dim))
        failed = (yield Request(points, self._shape.finest)) <= 0
        self.drawn += size
        self._failures += int(failed.sum())
        self._kept = np.concatenate([self._kept, points[failed][: _KEPT_FAILURES - len(self._kept)]])
        counted = binomial(self._failures, self.drawn)
        self._trace.so_far = with_failures(counted, self._kept, np.zeros(len(self._kept)))

    def record(self) -> None:
        self._trace.step("batch", samples=self.drawn, failures=self._failures)
