"""What a user sees of work under way: solves, their rate, the estimate so far, and the time left."""

import contextlib
import json
import math
import time
from collections import Counter, deque
from collections.abc import Collection
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import stdtrit

from rarehpc.arrays import as_json
from rarehpc.cluster.pool import Pool
from rarehpc.engine.dispatch import Dispatcher
from rarehpc.engine.driver import Driver
from rarehpc.engine.tasks import Row
from rarehpc.estimators.protocol import Estimate
from rarehpc.estimators.result import Result
from rarehpc.job.cases import Case
from rarehpc.results.pooling import FEWEST_FOR_SPREAD
from rarehpc.study.advice import advice_if_slow
from rarehpc.study.forecast import Forecast
from rarehpc.study.progress import Reporter, describe_progress

_LOOK_SECONDS = 0.5
_FILE_SECONDS = 2.0
_REMEMBERED_LOOKS = 600  # at which solves had come back; the rate is taken over these


class Watch:
    """Of the `todo` repetitions of each case, which are the last of `total`. With a `file`, `status` sees it too."""

    def __init__(
        self,
        todo: Counter[Case],
        total: int,
        reporter: Reporter,
        pool: Pool,
        dispatcher: Dispatcher,
        file: Path | None = None,
    ) -> None:
        self._reporter, self._pool, self._dispatcher, self._file = reporter, pool, dispatcher, file
        self._forecast, self._total, self._done = (
            Forecast(todo, dispatcher.settled_seconds),
            total,
            total - todo.total(),
        )
        self._shown_case = next(case for case, count in todo.items() if count)
        self._has_many_cases = len(todo) > 1
        self._mean = _Mean()
        self._solves = self._failed = 0
        self._marks: deque[tuple[float, int, float]] = deque(maxlen=_REMEMBERED_LOOKS)  # time, solves, seconds of work
        self._looked = self._written = -math.inf
        self._has_advised = False
        self._own_seconds = 0.0  # of the estimators, which the forecast counts as work too
        self._own_seen: WeakKeyDictionary[Driver, float] = WeakKeyDictionary()

    def add(self, case: Case, row: Row) -> None:
        self._forecast.add(case, row.seconds)
        self._done += 1
        self._solves += row.result.calls + row.result.gradient_calls
        self._failed += row.result.status == "error"
        if case is self._shown_case and math.isfinite(row.result.probability):
            self._mean.add(row.result)

    def look(self, drivers: Collection[Driver]) -> None:
        """Call often."""
        now = time.monotonic()
        if now - self._looked < _LOOK_SECONDS:
            return
        self._looked = now
        for driver in drivers:
            self._own_seconds += max(driver.own_seconds - self._own_seen.get(driver, 0.0), 0)
            self._own_seen[driver] = driver.own_seconds
        self._mark(now)
        self._advise(drivers)
        is_shown = self._reporter.is_due(self._pool.state)
        is_written = self._file is not None and now - self._written >= _FILE_SECONDS
        if is_shown or is_written:
            figures = self._figures(drivers)
            if is_shown:
                self._reporter.show(self._line(figures), figures["fraction"], self._pool.state)
            if is_written:
                self._write(figures)

    def finish(self) -> None:
        self._mark(time.monotonic())
        self._reporter.sum_up(self._line(self._figures([]) | {"seconds_left": 0, "is_guess": False}), self._pool.state)
        if self._file is not None:
            self._file.unlink(missing_ok=True)

    def stop(self, drivers: Collection[Driver]) -> str:
        """Returns how far the work has come."""
        figures = self._figures(drivers) | {"rate": None, "seconds_left": None}
        self._write(figures)
        return self._line(figures).removesuffix(", ETA unknown")

    def _mark(self, now: float) -> None:
        solves = self._dispatcher.solves
        if not (solves or self._pool.workers):
            self._marks.clear()  # the wait in a queue says nothing of the rate
        if not self._marks or solves > self._marks[-1][1]:
            self._marks.append((now, solves, self._dispatcher.seconds + self._own_seconds))

    def _advise(self, drivers: Collection[Driver]) -> None:
        driver = None if self._has_advised else next((one for one in drivers if not one.case.learns), None)
        if driver is None:
            return
        settled = self._dispatcher.settled_seconds(driver.case.model)
        if not settled:
            return
        level, workers = max(settled), max(self._pool.workers, 1)
        if advice := advice_if_slow(driver.case.method, driver.case.model.shape, level, settled[level], workers):
            self._reporter.advise(advice)
            self._has_advised = True

    def _figures(self, drivers: Collection[Driver]) -> dict[str, Any]:
        (start, first_solves, first_seconds), (end, solves, seconds) = self._marks[0], self._marks[-1]
        work, estimate = self._forecast.work(drivers), self._estimate(drivers)
        seconds_left = None
        if work and seconds > first_seconds:
            seconds_left = work[1] * (end - start) / (seconds - first_seconds)
        return {
            "solves": self._solves + sum(driver.solves for driver in drivers),
            "rate": (solves - first_solves) / (end - start) if end > start else None,
            "probability": estimate.probability,
            "interval": estimate.interval,
            "seconds_left": seconds_left,
            "is_guess": self._forecast.is_guess,
            "fraction": work and work[0] / sum(work),
        }

    def _estimate(self, drivers: Collection[Driver]) -> Estimate:
        if self._mean.count:
            return self._mean.estimate()
        running = [driver for driver in drivers if driver.case is self._shown_case]
        estimated = [driver for driver in running if math.isfinite(driver.run.so_far.probability)]
        return max(estimated, key=lambda driver: driver.cost).run.so_far if estimated else Estimate(math.nan)

    def _line(self, figures: dict[str, Any]) -> str:
        parts = [f"{self._done}/{self._total} repetitions"] if self._total > 1 else []
        parts.append(describe_progress(as_json(figures), self._has_many_cases))
        if self._failed and self._total > 1:
            parts.append(f"{self._failed} failed")
        return ", ".join(parts)

    def _write(self, figures: dict[str, Any]) -> None:
        self._written = time.monotonic()
        if self._file is None:
            return
        draft = self._file.with_suffix(".partial")
        with contextlib.suppress(OSError):  # a full disk is for the writes that matter to report
            draft.write_text(json.dumps(as_json(figures | {"has_many_cases": self._has_many_cases})))
            draft.replace(self._file)


class _Mean:
    """Of the finished repetitions of a case."""

    def __init__(self) -> None:
        self.count = 0
        self._sums = np.zeros(4)  # of the estimates, their squares, and the squared reach of their intervals

    def add(self, result: Result) -> None:
        self.count += 1
        self._sums += [
            result.probability,
            result.probability**2,
            *np.subtract(result.interval, result.probability) ** 2,
        ]

    def estimate(self) -> Estimate:
        mean, square, below, above = self._sums / self.count
        if self.count >= FEWEST_FOR_SPREAD:
            below = above = (
                max(square - mean**2, 0) * self.count / (self.count - 1) * stdtrit(self.count - 1, 0.975) ** 2
            )
        low, high = mean - math.sqrt(below / self.count), mean + math.sqrt(above / self.count)
        return Estimate(mean, interval=(max(low, 0), high))
