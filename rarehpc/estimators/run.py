"""One run of an estimator, with the accounting and the budget that all methods share."""

import math
from typing import Any

import numpy as np
from numpy.random import Generator

from rarehpc.arrays import Floats
from rarehpc.errors import InputError
from rarehpc.estimators.answers import answer
from rarehpc.estimators.auto_options import AutoOptions
from rarehpc.estimators.call_limit import CallLimit
from rarehpc.estimators.failure_description import in_users_terms
from rarehpc.estimators.memory import out_of_memory
from rarehpc.estimators.methods import Method
from rarehpc.estimators.missing_values import MissingValues
from rarehpc.estimators.mode_split import ModeSplit
from rarehpc.estimators.modes import Modes
from rarehpc.estimators.protocol import Estimate, Estimation, Past, Request, Trace
from rarehpc.estimators.questions.options import Question
from rarehpc.estimators.repeated_solve import RepeatedSolve
from rarehpc.estimators.result import Result
from rarehpc.estimators.skipped_solves import SkippedSolves
from rarehpc.estimators.status_warnings import DOUBTFUL_COV, large_cov_warning, status_warning
from rarehpc.model.problem import Problem, Shape

_MOST_ROWS = 500  # of the course and the predictions in a result
_SECOND_RUN = (
    10  # times the calls of the first, at most; with solves without a value as safe, there may be no failure at all
)


class Run:
    """Start with `advance(None)`, answer each `request` with `advance` until it is None, then take `result()`."""

    def __init__(self, method: Method, shape: Shape, rng: Generator, past: Past | None = None) -> None:
        self._method, self._shape = method, shape
        self._trace = Trace(past=past or Past())
        self._calls = [0] * len(shape.dims)
        for solves in self._trace.past.paid:
            self._calls[solves.level] += len(solves.points)
        self._gradient_calls = [0] * len(shape.dims)
        # A mode is a limit at zero, so a question on other thresholds has none.
        has_modes = shape.limits is not None and not (isinstance(method.options, Question) and not method.options.over)
        self._mode_split = ModeSplit(method, shape, self._trace.past) if has_modes else None
        goals = [*self._trace.past.goals, method.options]
        *earlier, calls = [(goal.max_calls or math.inf) - sum(self._calls) for goal in goals]
        self._estimator = self._guarded(rng, CallLimit(calls, earlier))
        self._estimate = Estimate(math.nan)
        self._course: list[tuple[float, ...]] = []
        self.request: Request | None = None
        self.error: str | None = None

    @property
    def so_far(self) -> Estimate:
        """The best estimate at this moment."""
        return self._estimate if self.request is None else self._trace.so_far

    def advance(self, values: Floats | None) -> None:
        if self.request is not None:
            counts = self._gradient_calls if self.request.gradient else self._calls
            counts[self.request.level] += len(self.request.points)
        try:
            self.request = self._estimator.send(values)  # type: ignore[arg-type]
        except StopIteration as end:
            self.request, self._estimate = None, end.value
        except MemoryError:
            raise InputError(out_of_memory(self._method, self._shape)) from None
        now = self.so_far
        if now.probability > 0 and not (self._course and self._course[-1][1:] == (now.probability, *now.interval)):
            self._course.append((self._cost, now.probability, *now.interval))

    @property
    def _cost(self) -> float:
        return float(np.dot(np.add(self._calls, self._gradient_calls), self._shape.costs))

    def finish(self, problem: Problem) -> None:
        """Run from start to end in this process."""
        self.advance(None)
        while self.request is not None:
            self.advance(answer(problem, self.request))

    def fail(self, message: str) -> None:
        self._estimator.close()
        self.request, self.error, self._estimate = None, message, Estimate(math.nan, status="error")

    def _guarded(self, rng: Generator, call_limit: CallLimit) -> Estimation:
        """The method, within its budget and with solves without a value accounted for."""
        method, shape, trace = self._method, self._shape, self._trace
        repeat = RepeatedSolve(shape, trace, call_limit, is_allowed=isinstance(method.options, AutoOptions))
        estimator = call_limit.limit(method.start(shape, rng, trace), trace)
        if self._mode_split:
            estimator = self._mode_split.watch(estimator)
        if shape.skips_missing and not shape.bounds_failed_solves:
            is_varied = isinstance(method.options, Question) and method.options.over is not None
            skipped = SkippedSolves(shape, trace, call_limit, fixed=[*shape.steps, *[shape.dim - 1] * is_varied])
            return skipped.conclude((yield from repeat.watch(skipped.watch(estimator))))
        missing_values = MissingValues(shape, trace, method.learns(shape))

        def as_safe() -> Estimation:
            calls, inner = int(min(call_limit.left, _SECOND_RUN * call_limit.spent)), Trace()
            again = method.with_options(max_calls=max(calls, 1)).start(shape, rng, inner)
            return missing_values.watch(CallLimit(calls).limit(again, inner), stand_in=math.inf)

        estimate = yield from repeat.watch(missing_values.watch(estimator))
        return (yield from missing_values.conclude(estimate, call_limit, as_safe))

    def result(
        self, problem: Problem | None = None, most_samples: int | None = None, with_details: bool = True
    ) -> Result:
        """With the `problem`, it also describes failure in that problem's units."""
        estimate, warnings = self._estimate, [*self._trace.past.warnings, *self._trace.warnings]
        is_explained = bool(self._trace.warnings)
        if self.error is not None:
            warnings.insert(0, self.error)
        elif warning := status_warning(estimate.status, self._method, self._shape, is_explained):
            warnings.insert(0, warning)
        elif estimate.cov > DOUBTFUL_COV:
            warnings.append(large_cov_warning(self._method.options, is_explained))
        modes = Modes()
        if self._mode_split is not None:
            modes = self._mode_split.modes(estimate)
            warnings += self._mode_split.warnings(estimate, modes)
        options, history = self._method.options, self._trace.history
        if isinstance(options, Question):
            history = [*history, *(self._with_governing(step, options) for step in options.answer(estimate.points))]
        return Result(
            method=self._method.name,
            probability=float(estimate.probability),
            cov=float(estimate.cov),
            interval=(float(estimate.interval[0]), float(estimate.interval[1])),
            calls_per_level=tuple(self._calls),
            gradient_calls=sum(self._gradient_calls),
            cost=self._cost,
            status=estimate.status,
            warnings=tuple(warnings),
            history=history,
            modes=modes,
            units={} if problem is None else dict(problem.units),
            **({} if problem is None else self._failure_description(problem, most_samples, with_details)),
        )

    def _with_governing(self, step: dict[str, Any], question: Question) -> dict[str, Any]:
        if self._mode_split is None or step["step"] == "scan":
            return step
        points = [point for point in self._estimate.points if point.kind == step["step"]]
        point = min(points, key=lambda point: abs(question.value(point.position) - step["value"]))
        modes = self._mode_split.modes(point.estimate)
        return step | {"governing": modes.governing} if len(modes.governing) < len(modes) else step

    def _failure_description(self, problem: Problem, most_samples: int | None, with_details: bool) -> dict[str, Any]:
        if not with_details:
            return in_users_terms(self._estimate, problem, most_samples, with_sensitivity=False)
        predictions = np.vstack(self._trace.predictions)[-_MOST_ROWS:] if self._trace.predictions else None
        course = np.reshape(self._course, (-1, 4))[::-1][:: 1 + len(self._course) // _MOST_ROWS][::-1]
        return {"course": course, "predictions": predictions} | in_users_terms(self._estimate, problem, most_samples)
