"""One run with no store."""

import contextlib
import sys
import time
from collections import Counter
from dataclasses import replace

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.cluster.pool import Pool
from rarehpc.engine.pace import FIRST_CALL_SECONDS
from rarehpc.estimators.answers import answer
from rarehpc.estimators.interrupted import result_so_far
from rarehpc.estimators.protocol import Request
from rarehpc.estimators.result import Result
from rarehpc.estimators.run import Run
from rarehpc.job.cases import Case
from rarehpc.model.system import stack_components
from rarehpc.study.advice import advice_if_slow
from rarehpc.study.progress import Reporter, describe_estimate

_PROBE_ENDS = (1, 2, 6)  # a solve that may compile the model, one alone, and four together
_NOT_KEPT = "Its solves are lost; give a store to keep them."


def run_here(case: Case, reporter: Reporter) -> Result:
    """Each request is one call of g."""
    run = _new_run(case)
    try:
        run.advance(None)
        if run.request is not None and not case.learns:
            run.advance(_answer_first(case, run.request, reporter))
        while run.request is not None:
            run.advance(answer(case.model.problem, run.request))
    except KeyboardInterrupt as interrupt:
        _show_so_far(interrupt, result_so_far(run, case.seed), run.result().calls)
        raise
    return replace(run.result(case.model.problem), seed=case.seed)


def run_watched(case: Case, reporter: Reporter, pool: Pool) -> Result:
    """Requests go out in parts, so that workers share them and progress shows."""
    from rarehpc.engine.dispatch import Dispatcher
    from rarehpc.engine.driver import Driver
    from rarehpc.engine.tasks import Row, one_thread
    from rarehpc.study.watch import Watch

    run, dispatcher = _new_run(case), Dispatcher(pool, may_work_here=False)
    driver = Driver(case, lambda: run, dispatcher, on_end=lambda _: None)
    watch = Watch(Counter([case]), 1, reporter, pool, dispatcher)
    try:
        with one_thread() if pool.is_remote else contextlib.nullcontext():
            driver.start()
            while run.request is not None:
                watch.look([driver])
                dispatcher.step(timeout=0.2)
    except KeyboardInterrupt as interrupt:
        _show_so_far(interrupt, result_so_far(run, case.seed), dispatcher.solves)
        raise
    if driver.exception is not None:
        raise driver.exception
    result = replace(run.result(case.model.problem), seed=case.seed)
    watch.add(case, Row(result, driver.seconds))
    watch.finish()
    return result


def _new_run(case: Case) -> Run:
    return Run(case.method, case.model.shape, np.random.default_rng(case.seed), case.past)


def _answer_first(case: Case, request: Request, reporter: Reporter) -> Floats:
    """It is timed, so that a user of slow solves hears of it at once, and not after hundreds."""
    problem, shape = case.model.problem, case.model.shape
    # A vectorised g may round a point differently on its own. Only `auto`, which first just ranks them, is immune.
    cuts = _PROBE_ENDS if case.method.name == "auto" or case.is_question or shape.is_external else ()
    blocks = [block for block in np.split(request.points, cuts) if len(block)]
    answers, advice, last_call = [], "", 0.0
    for block in blocks:
        start = time.perf_counter()
        answers.append(answer(problem, replace(request, points=block)))
        call = time.perf_counter() - start
        # A vectorised g may take as long for one point as for hundreds.
        grows = len(block) > 1 and call > 2 * last_call
        is_telling = not advice and (grows or shape.is_external or call > FIRST_CALL_SECONDS)
        if is_telling and (advice := advice_if_slow(case.method, shape, request.level, call / len(block), 1)):
            reporter.advise(advice)
        last_call = call
    return stack_components(answers) if request.components else np.concatenate(answers)


def _show_so_far(interrupt: KeyboardInterrupt, result: Result, solves: int) -> None:
    interrupt.result = result  # type: ignore[attr-defined]
    so_far = describe_estimate(result.probability, result.interval)
    print(f"\nInterrupted. So far: {solves:,} solves, {so_far}. {_NOT_KEPT}", file=sys.stderr)
