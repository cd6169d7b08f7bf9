"""Ending an estimator before it asks for more than it may."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.estimators.protocol import Asking, Estimation, Request, Trace, relay


class _OutOfCallsError(Exception):
    pass


class CallLimit:
    def __init__(self, calls: float, earlier: Sequence[float] = ()) -> None:
        """`earlier` are the limits of the runs that this one continues."""
        self.left, self.spent = calls, 0
        self._limits = [*earlier, calls]

    @property
    def first(self) -> float:
        """The limit of the first run. What depends on it alone is the same in a replay."""
        return self._limits[0]

    def spare(self, pending: int) -> float:
        """The calls that are left beside a request under way. In a replay, as many as there were at the time."""
        calls = self.spent + pending
        return min(limit for limit in self._limits if limit >= calls) - calls

    def charge(self, calls: int) -> None:
        self.left -= calls
        self.spent += calls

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
        self.charge(calls)
        return values
