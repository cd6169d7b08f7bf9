"""What a job will cost, from a short probe."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rarehpc.engine.tasks import one_thread
from rarehpc.errors import ModelError
from rarehpc.estimators.run import Run, answer
from rarehpc.job.cases import Case
from rarehpc.job.job import Job
from rarehpc.model.portable import Model
from rarehpc.study.forecast import expected_cost

_TOTAL_SECONDS, _MOST_SECONDS = 60.0, 10.0  # of the probes of all cases, and of one
_TIMING_SECONDS = 0.2
_SHORT_SOLVE = 1e-4


@dataclass(frozen=True)
class Costing:
    case: Case
    calls: float
    seconds: float  # of one repetition on one core
    basis: str


def cost_cases(job: Job) -> Iterator[Costing]:
    allowance = min(_TOTAL_SECONDS / len(job.cases), _MOST_SECONDS)
    paces: dict[Model, float] = {}
    with one_thread():
        for case in job.cases:
            if case.model not in paces:
                paces[case.model] = _finest_seconds(case.model)
            yield _probe(case, paces[case.model], allowance)


def _finest_seconds(model: Model) -> float:
    """Per sample. The first call, which may compile, counts only if a solve takes minutes."""
    rng = np.random.default_rng(0)
    for call in range(8):
        points, start = rng.standard_normal((4 ** max(call - 1, 0), model.shape.dim)), time.perf_counter()
        model.problem.evaluate(points)
        seconds = time.perf_counter() - start
        if seconds > (_TIMING_SECONDS if call else _TOTAL_SECONDS):
            break
    return seconds / len(points)


def _probe(case: Case, pace: float, allowance: float) -> Costing:
    """One repetition. Where its solves would take too long, a coarser level answers in their place."""
    shape, problem = case.model.shape, case.model.problem
    quick = [level for level, cost in enumerate(shape.costs) if cost * pace < _SHORT_SOLVE]
    stand_in = quick[-1] if quick else 0
    run = Run(case.method, shape, np.random.default_rng(0), case.past)
    own_seconds, until = 0.0, time.monotonic() + allowance
    values, basis = None, "one run"
    while True:
        start = time.perf_counter()
        run.advance(values)
        own_seconds += time.perf_counter() - start
        if (request := run.request) is None:
            return Costing(case, run.result().calls, own_seconds + run.result().cost * pace, basis)
        level = request.level if request.gradient else min(request.level, stand_in)
        basis = basis if level == request.level else f"one run on level {level}"
        if time.monotonic() + len(request.points) * pace * shape.costs[level] > until:
            break
        try:
            values = answer(problem, replace(request, level=level))
        except ModelError:
            break
    calls = max(expected_cost(case.method, shape), run.result().calls)
    return Costing(case, calls, calls * pace, "a guess of the calls")
