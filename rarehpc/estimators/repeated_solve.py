"""Solving one point a second time, to tell the user if identical solves differ."""

from dataclasses import replace

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.estimators.call_limit import CallLimit
from rarehpc.estimators.protocol import Asking, Estimation, Request, Trace, relay
from rarehpc.model.problem import Shape

FEWEST_CALLS = 100  # a smaller budget has no solve to spare
_NEAR_ZERO = 2e-3  # of the usual size of g; only there does a difference in the last digits escape rounding


class RepeatedSolve:
    """The point is added to one of the method's requests, so that the others keep their places in a store."""

    def __init__(self, shape: Shape, trace: Trace, call_limit: CallLimit, is_allowed: bool) -> None:
        self._shape, self._trace, self._call_limit = shape, trace, call_limit
        self._usual_size = np.nan
        self._nearest: tuple[float, Floats] | None = None  # the g nearest to zero, and its point
        # A vectorised g may round a point differently in another call, and a run on older solves is to be cheap.
        has_past = bool(trace.past.known or trace.past.paid)
        self._is_pending = is_allowed and shape.solves_singly and call_limit.first >= FEWEST_CALLS and not has_past
        if self._is_pending:
            trace.past = replace(trace.past, checks=trace.past.checks + 1)  # the method plans with one call fewer
            call_limit.charge(1)

    def watch(self, estimator: Estimation) -> Estimation:
        return relay(estimator, self._answer) if self._is_pending else estimator

    def _answer(self, request: Request) -> Asking[Floats]:
        if not self._is_pending or request.gradient or request.level != self._shape.finest or not request.tolerant:
            return (yield request)
        if self._nearest is not None and self._is_due(self._nearest[0]):
            before, point = self._nearest
            values = yield replace(request, points=np.vstack([request.points, point]))
            self._is_pending = False
            self._compare(before, float(self._shape.g_of(values[-1:])[0]))
            return values[:-1]
        values = yield request
        self._note(request.points, self._shape.g_of(values))
        return values

    def _is_due(self, g: float) -> bool:
        return bool(abs(g) <= _NEAR_ZERO * self._usual_size or self._call_limit.spent >= self._call_limit.first / 2)

    def _note(self, points: Floats, g: Floats) -> None:
        points, g = points[np.isfinite(g)], g[np.isfinite(g)]
        if not len(g):
            return
        self._usual_size = np.fmax(self._usual_size, np.median(np.abs(g)))
        row = np.abs(g).argmin()
        if self._nearest is None or abs(g[row]) < abs(self._nearest[0]):
            self._nearest = float(g[row]), points[row].copy()

    def _compare(self, before: float, now: float) -> None:
        if now != before and np.isfinite(now):
            self._trace.warn(
                f"Identical solves differ: at one point g was {before:.3g}, and a second time it was "
                f"{abs(now - before):.1g} {'more' if now > before else 'less'}. The estimate holds for g with that "
                "noise, but the same seed may not give the same answer again."
            )
