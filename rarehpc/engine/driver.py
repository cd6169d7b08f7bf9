"""One repetition whose estimator runs on the client, and whose solves go to the dispatcher."""

import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.engine.dispatch import Dispatcher, Order
from rarehpc.engine.journal import Entry, Journal, Owner
from rarehpc.engine.tasks import Solve
from rarehpc.errors import describe
from rarehpc.estimators.protocol import Request
from rarehpc.estimators.run import Run
from rarehpc.model.portable import Model


@dataclass(frozen=True)
class Memory:
    """Where a repetition's values are journalled, and how to say that they no longer fit."""

    journal: Journal
    owner: Owner
    on_mismatch: Callable[[], None]


class Driver:
    """Goes from `start` to `on_end` as the dispatcher delivers. `new_run` gives the same run each time."""

    def __init__(
        self,
        new_run: Callable[[], Run],
        model: Model,
        dispatcher: Dispatcher,
        on_end: Callable[["Driver"], None],
        memory: Memory | None = None,
        urgent: bool = False,
    ) -> None:
        self._new_run, self._model, self._dispatcher, self._on_end = new_run, model, dispatcher, on_end
        self._memory, self._urgent = memory, urgent
        self.seconds = 0.0
        self.largest_request = 0

    def start(self) -> None:
        self.run, self.seconds, self._number = self._new_run(), 0.0, -1
        self._replay: defaultdict[int, list[Entry]] = defaultdict(list)
        for entry in self._memory.journal.take_replay(self._memory.owner) if self._memory else []:
            self._replay[entry.request].append(entry)
        self._advance(None)

    def _advance(self, values: Floats | None) -> None:
        """Step the estimator until it needs values that the journal does not have."""
        while (request := self._step(values)) is not None:
            entries = self._replay.pop(self._number, [])
            if self._memory and not all(entry.matches(request) for entry in entries):
                self._memory.journal.erase(self._memory.owner)
                self._memory.on_mismatch()
                self.start()
                return
            self._values = np.full(request.answer_shape, np.nan)
            missing = np.ones(len(request.points), bool)
            for entry in entries:
                self._place(
                    entry.start, entry.values.reshape(entry.rows, -1) if self._values.ndim > 1 else entry.values
                )
                missing[entry.start : entry.start + entry.rows] = False
                self.seconds += entry.seconds
            if missing.any():
                self._order(request, missing)
                return
            values = self._values
        self._on_end(self)

    def _place(self, start: int, values: Floats) -> None:
        if values.ndim > 1 and values.shape[1] > self._values.shape[1]:  # the first news of a system's size
            self._values = np.repeat(self._values[:, :1], values.shape[1], axis=1)
        self._values[start : start + len(values)] = values

    def _step(self, values: Floats | None) -> Request | None:
        start = time.perf_counter()
        try:
            self.run.advance(values)
        except Exception as error:  # one repetition must not end the study
            self.run.fail(describe(error))
        self.seconds += time.perf_counter() - start
        self._number += 1
        return self.run.request

    def _order(self, request: Request, missing: np.ndarray) -> None:
        self._missing = int(missing.sum())
        self.largest_request = max(self.largest_request, len(missing))
        work = Solve(request.level, request.gradient, request.tolerant, request.components)
        order = Order(self._model, work, request.points, self._receive, self._fail)
        for start, stop in np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2).tolist():
            self._dispatcher.add(order, start, stop, self._urgent)

    def _receive(self, start: int, values: Floats, seconds: float) -> None:
        if self._memory and self.run.request:
            self._memory.journal.add(self._memory.owner, self._number, self.run.request, start, values, seconds)
        self._place(start, values)
        self._missing -= len(values)
        self.seconds += seconds
        if not self._missing:
            self._advance(self._values)

    def _fail(self, message: str) -> None:
        self.run.fail(message)
        self._on_end(self)
