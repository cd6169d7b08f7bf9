"""Ending an estimator before it asks for more than it may."""

from dataclasses import replace

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.estimators.protocol import Asking, Estimation, Request, Trace, relay


class _OutOfCallsError(Exception):
    pass


class CallLimit:
    def __init__(self, calls: float) -> None:
        self.left, self.spent = calls, 0

    def limit(self, estimator: Estimation, trace: Trace) -> Estimation:
        """The estimator's result or, if its next request does not fit, what it has found so far."""
        try:
            return (yield from relay(estimator, self._answer))
        except _OutOfCallsError:
            estimator.close()
            return replace(trace.so_far, status="budget")

    def _answer(self, request: Request) -> Asking[Floats]:
        calls = len(request.points)
        if not calls:
            return np.empty(request.answer_shape)
        if calls > self.left:
            raise _OutOfCallsError
        values = yield request
        self.left -= calls
        self.spent += calls
        return values
