"""Which repetitions are in flight, and where each one runs."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rarehpc.cluster.pool import Pool
from rarehpc.engine.background import BackgroundSteps
from rarehpc.engine.dispatch import Dispatcher, Order
from rarehpc.engine.driver import Driver, Memory
from rarehpc.engine.journal import Journal, Owner
from rarehpc.engine.replay import KeptSolves, RepetitionSolves
from rarehpc.engine.shipping import ShippedRepeat
from rarehpc.engine.tasks import Repeat, Row
from rarehpc.errors import InputError
from rarehpc.estimators.memory import SAMPLE_COPIES
from rarehpc.estimators.run import Run
from rarehpc.job.cases import Case
from rarehpc.job.job import Job
from rarehpc.model.portable import Model

_CHEAP_SOLVE = 2e-4  # seconds; below it the estimator's own work rivals the model's
_DRIVER_BYTES = 2**29
_LEARNER_BYTES = 2**22  # its samples, which it does not send, outweigh its requests
_MOST_DRIVERS = 5000
_MOST_DETAILED_CASES = 1000  # for a report; describing one costs as much as a quick run
_ADMIT_SECONDS = 0.05
_POLL_SECONDS = 0.2
_BACKGROUND_POLL_SECONDS = 0.01


@dataclass(frozen=True)
class Repetition:
    case: Case
    number: int
    owner: Owner


class Engine:
    """Starts repetitions only as workers need them, so memory does not grow with the study."""

    def __init__(
        self,
        todo: Iterator[Repetition],
        count: int,
        job: Job,
        pool: Pool,
        journal: Journal,
        kept: KeptSolves,
        on_row: Callable[[Repetition, Row], None],
        say: Callable[[str], None],
    ) -> None:
        self._todo, self._waiting, self._job = todo, count, job
        self._pool, self._journal, self._on_row, self._say = pool, journal, on_row, say
        self._kept, self._background = kept, BackgroundSteps()
        self._placement = job.cluster.placement
        self.dispatcher = Dispatcher(pool, may_work_here=self._placement == "auto")
        self.drivers: dict[Driver, int] = {}  # with the bytes that each may hold
        self._driver_bytes = 0
        self._shipped: dict[Case, ShippedRepeat] = {}
        self._unsendable: set[Case] = set()
        self._next = next(todo, None)
        self._is_first = True
        self.unfinished = count

    def step(self) -> None:
        self._background.collect()
        until = time.monotonic() + _ADMIT_SECONDS
        while self._next is not None and self._has_room(self._next) and time.monotonic() < until:
            repetition, self._next, self._waiting = self._next, next(self._todo, None), self._waiting - 1
            if self._goes_whole(repetition):
                self._start_whole(repetition)
            else:
                self._start_driver(repetition)
        if time.monotonic() >= until or not self.unfinished:
            self.dispatcher.step(0)
        else:
            self.dispatcher.step(_BACKGROUND_POLL_SECONDS if self._background.is_busy else _POLL_SECONDS)

    def close(self) -> None:
        self._background.close()

    def _finest_pace(self, model: Model) -> float:
        """The study's own first solves are the timed probe, so none is wasted."""
        return self.dispatcher.quickest[model, model.shape.finest].seconds

    def _goes_whole(self, repetition: Repetition) -> bool:
        case = repetition.case
        if self._journal.has_replay(repetition.owner) or not self._kept.of_repetition(case, repetition.number).is_empty:
            return False
        if case.past_of(repetition.number) is not case.past:
            return False
        if self._placement != "auto":
            return self._placement == "workers"
        if case.keeps_solves and (case.model.has_solver or not case.learns):
            return False  # all its solves would come back at once, and they may be millions, or have long outputs
        # In one process nothing is gained by it, and a driver can stop and resume.
        return self._pool.is_remote and self._finest_pace(case.model) < _CHEAP_SOLVE and self._can_send(case)

    def _can_send(self, case: Case) -> bool:
        if case.method.has_own_code and case not in self._unsendable:
            try:
                self._whole_work(case)
            except InputError:
                self._unsendable.add(case)
        return case not in self._unsendable

    def _whole_work(self, case: Case) -> Repeat | ShippedRepeat:
        if not (self._pool.is_remote and case.method.has_own_code):
            return self._work(case)
        if case not in self._shipped:
            self._shipped[case] = ShippedRepeat.of(self._work(case))
        return self._shipped[case]

    def _has_room(self, repetition: Repetition) -> bool:
        if self._goes_whole(repetition) or not self.drivers:
            return self.dispatcher.needs_orders
        if self._driver_bytes > _DRIVER_BYTES or len(self.drivers) >= _MOST_DRIVERS:
            return False
        if not self._pool.is_remote:
            return False  # one at a time, so that rows arrive steadily
        if repetition.case.learns and self._background.is_full:
            return False  # it would only wait for its turn to fit
        if self._placement == "auto" and self._finest_pace(repetition.case.model) == math.inf:
            return self.dispatcher.needs_orders and len(self.drivers) < 4 * self._pool.workers
        # The last ones start together: a few stragglers could not keep many workers busy.
        return self.dispatcher.needs_orders or self._waiting <= len(self.drivers)

    def _work(self, case: Case) -> Repeat:
        if case.seed is not None:
            return Repeat(case.method, case.seed, case.key, None, None, case.keeps_solves, case.past)
        job, is_detailed = self._job, len(self._job.cases) <= _MOST_DETAILED_CASES
        return Repeat(
            case.method,
            job.seed,
            case.key,
            case.stream_key,
            job.keep_samples,
            case.keeps_solves,
            case.past,
            is_detailed,
        )

    def _new_run(self, repetition: Repetition, own_solves: RepetitionSolves) -> Run:
        case = repetition.case
        stream = self._work(case).stream(repetition.number, own_solves.attempt)
        return Run(case.method, case.model.shape, stream, own_solves.past())

    def _start_whole(self, repetition: Repetition) -> None:
        def deliver(_: int, rows: list[Row], __: float) -> None:
            for number, (request, solved) in enumerate(rows[0].solves):
                own_solves.add(number, request, 0, solved)
            self._end(repetition, replace(rows[0], solves=()))

        def fail(error: Exception) -> None:
            run = self._new_run(repetition, own_solves)
            run.fail(str(error))
            self._end(repetition, Row(run.result(), 0.0))

        case, own_solves = repetition.case, self._kept.of_repetition(repetition.case, repetition.number)
        order = Order(case.model, self._whole_work(case), np.array([repetition.number]), deliver, fail)
        self.dispatcher.add(order, 0, 1)

    def _start_driver(self, repetition: Repetition) -> None:
        def end(driver: Driver) -> None:
            self._driver_bytes -= self.drivers.pop(driver)
            result = self._work(case).result(driver.run, case.model.problem, repetition.number)
            self._end(repetition, Row(result, driver.seconds, exception=driver.exception))

        def say(text: str) -> None:
            who = f"Repetition {repetition.number} of {case.method.name}" if case.seed is None else "The run"
            self._say(f"{who} {text}")

        case, own_solves = repetition.case, self._kept.of_repetition(repetition.case, repetition.number)
        driver = Driver(
            case,
            partial(self._new_run, repetition, own_solves),
            self.dispatcher,
            end,
            Memory(own_solves, self._journal, repetition.owner, say),
            urgent=self._is_first,  # the first one runs ahead, for an early result and time estimate
            background=self._background if case.learns and self._pool.is_remote else None,
        )
        self.drivers[driver], self._is_first = 0, False
        driver.start()
        if driver in self.drivers:
            of_samples = 8 * SAMPLE_COPIES * driver.largest_request * case.model.shape.dim
            self.drivers[driver] = _LEARNER_BYTES if case.learns else of_samples
            self._driver_bytes += self.drivers[driver]

    def _end(self, repetition: Repetition, row: Row) -> None:
        self.unfinished -= 1
        self._on_row(repetition, row)
