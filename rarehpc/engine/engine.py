"""Which repetitions are in flight, and where each one runs."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from rarehpc.cluster.pool import Pool
from rarehpc.engine.dispatch import Dispatcher, Order
from rarehpc.engine.driver import Driver, Memory
from rarehpc.engine.journal import Journal, Owner
from rarehpc.engine.tasks import Repeat, Row, Solve
from rarehpc.estimators.memory import SAMPLE_COPIES
from rarehpc.estimators.run import Run
from rarehpc.job.cases import Case
from rarehpc.job.job import Job
from rarehpc.model.portable import Model

_CHEAP_SOLVE = 2e-4  # seconds; below it the estimator's own work rivals the model's
_DRIVER_BYTES = 2**29
_MOST_DRIVERS = 5000
_ADMIT_SECONDS = 0.05
_POLL_SECONDS = 0.2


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
        on_row: Callable[[Repetition, Row], None],
        say: Callable[[str], None],
    ) -> None:
        self._todo, self._waiting, self._job = todo, count, job
        self._pool, self._journal, self._on_row, self._say = pool, journal, on_row, say
        self._placement = job.cluster.placement
        self.dispatcher = Dispatcher(pool, may_work_here=self._placement == "auto")
        self.drivers: dict[Driver, int] = {}  # with the bytes that each may hold
        self._driver_bytes = 0
        self._next = next(todo, None)
        self._is_first = True
        self.unfinished = count

    def step(self) -> None:
        until = time.monotonic() + _ADMIT_SECONDS
        while self._next is not None and self._has_room(self._next) and time.monotonic() < until:
            repetition, self._next, self._waiting = self._next, next(self._todo, None), self._waiting - 1
            if self._goes_whole(repetition):
                self._start_whole(repetition)
            else:
                self._start_driver(repetition)
        self.dispatcher.step(0 if time.monotonic() >= until or not self.unfinished else _POLL_SECONDS)

    def _finest_pace(self, model: Model) -> float:
        """The study's own first solves are the timed probe, so none is wasted."""
        kinds = Solve(model.shape.finest), Solve(model.shape.finest, tolerant=True, components=True)
        return min(self.dispatcher.paces[model, kind].best for kind in kinds)

    def _goes_whole(self, repetition: Repetition) -> bool:
        if self._journal.has_replay(repetition.owner):
            return False
        if self._placement == "auto":
            # In one process nothing is gained by it, and a driver can stop and resume.
            return self._pool.is_remote and self._finest_pace(repetition.case.model) < _CHEAP_SOLVE
        return self._placement == "workers"

    def _has_room(self, repetition: Repetition) -> bool:
        if self._goes_whole(repetition) or not self.drivers:
            return self.dispatcher.is_hungry
        if self._driver_bytes > _DRIVER_BYTES or len(self.drivers) >= _MOST_DRIVERS:
            return False
        if not self._pool.is_remote:
            return False  # one at a time, so that rows arrive steadily
        if self._placement == "auto" and self._finest_pace(repetition.case.model) == np.inf:
            return self.dispatcher.is_hungry and len(self.drivers) < 4 * self._pool.workers
        # The last ones start together: a few stragglers could not keep many workers busy.
        return self.dispatcher.is_hungry or self._waiting <= len(self.drivers)

    def _work(self, case: Case) -> Repeat:
        return Repeat(case.method, self._job.seed, case.key, self._job.keep_samples)

    def _new_run(self, repetition: Repetition) -> Run:
        case = repetition.case
        return Run(case.method, case.model.shape, self._work(case).stream(repetition.number))

    def _start_whole(self, repetition: Repetition) -> None:
        def fail(message: str) -> None:
            run = self._new_run(repetition)
            run.fail(message)
            self._end(repetition, Row(run.result(), 0.0))

        case, numbers = repetition.case, np.array([repetition.number])
        order = Order(case.model, self._work(case), numbers, lambda _, rows, __: self._end(repetition, rows[0]), fail)
        self.dispatcher.add(order, 0, 1)

    def _start_driver(self, repetition: Repetition) -> None:
        def end(driver: Driver) -> None:
            self._driver_bytes -= self.drivers.pop(driver)
            self._end(repetition, self._work(repetition.case).row(driver.run, model.problem, driver.seconds))

        model = repetition.case.model
        mismatch = (
            f"Repetition {repetition.number} of {repetition.case.method.name} no longer asks for the points in its "
            "journal, as after an update of rarehpc or NumPy. It starts again."
        )
        memory = Memory(self._journal, repetition.owner, partial(self._say, mismatch))
        # The first one runs ahead, for an early result and time estimate.
        driver = Driver(partial(self._new_run, repetition), model, self.dispatcher, end, memory, self._is_first)
        self.drivers[driver], self._is_first = 0, False
        driver.start()
        if driver in self.drivers:
            self.drivers[driver] = 8 * SAMPLE_COPIES * driver.largest_request * model.shape.dim
            self._driver_bytes += self.drivers[driver]

    def _end(self, repetition: Repetition, row: Row) -> None:
        self.unfinished -= 1
        self._on_row(repetition, row)
