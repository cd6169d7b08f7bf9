"""Ending an estimator before it asks for more than it may."""

from dataclasses import replace

import numpy as np

from rarehpc.estimators.protocol import Estimation, Trace


class CallLimit:
    def __init__(self, calls: float) -> None:
        self.left, self.spent = calls, 0

    def spend(self, calls: int) -> None:
        self.left -= calls
        self.spent += calls

    def limit(self, estimator: Estimation, trace: Trace) -> Estimation:
        """The estimator's result or, if its next request does not fit, what it has found so far."""
        try:
            request = next(estimator)
            while len(request.points) <= self.left or not len(request.points):
                values = (yield request) if len(request.points) else np.empty(request.answer_shape)
                self.spend(len(request.points))
                request = estimator.send(values)
        except StopIteration as end:
            return end.value
        estimator.close()
        return replace(trace.so_far, status="budget")
