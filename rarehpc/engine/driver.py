"""One repetition whose estimator runs on the client, and whose solves go to the dispatcher."""

import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.engine.background import BackgroundSteps
from rarehpc.engine.dispatch import Dispatcher, Order
from rarehpc.engine.journal import Entry, Journal, Owner
from rarehpc.engine.replay import RepetitionSolves
from rarehpc.engine.solving import Solved, as_asked
from rarehpc.engine.tasks import Solve
from rarehpc.errors import describe
from rarehpc.estimators.run import Run
from rarehpc.job.cases import Case

_CAUSE = "as on another processor or after an update of rarehpc or NumPy"


@dataclass(frozen=True)
class Memory:
    """Where a repetition's values outlast the process: among the kept solves, or else in the journal."""

    own_solves: RepetitionSolves
    journal: Journal
    owner: Owner
    say: Callable[[str], None]  # takes the rest of a sentence about the repetition


class Driver:
    """Goes from `start` to `on_end` as the dispatcher delivers.

    With `background`, the estimator's steps run in another thread. `seconds`, `solves` and `cost` include what was
    replayed, and the answered part of the present request.
    """

    def __init__(
        self,
        case: Case,
        new_run: Callable[[], Run],
        dispatcher: Dispatcher,
        on_end: Callable[["Driver"], None],
        memory: Memory | None = None,
        urgent: bool = False,
        background: BackgroundSteps | None = None,
    ) -> None:
        self.case, self._new_run, self._dispatcher, self._on_end = case, new_run, dispatcher, on_end
        self._memory, self._urgent, self._background = memory, urgent, background
        self.largest_request = 0
        self._has_left_journal = False
        self.exception: Exception | None = None  # what ended the run, if it is at hand

    def start(self) -> None:
        self.run, self.seconds, self._number = self._new_run(), 0.0, -1
        self.own_seconds = 0.0  # the estimator's part of `seconds`
        paid = self.run.result()
        self.solves, self.cost = paid.calls, paid.cost
        self._replay: defaultdict[int, list[Entry]] = defaultdict(list)
        for entry in self._memory.journal.take_replay(self._memory.owner) if self._memory else []:
            self._replay[entry.request].append(entry)
        # From that request on, solves without a value are made again: an outage may be why the run was stopped.
        with_value = (
            one.request for entries in self._replay.values() for one in entries if np.isfinite(one.values).any()
        )
        self._last_with_value = max(with_value, default=0)
        self._advance(None)

    def _advance(self, values: Floats | None) -> None:
        """Step the estimator until it needs values that are not remembered."""
        if self._background is not None:
            self._background.submit(partial(self._step, values), self._after_step)
            return
        self._step(values)
        while self._take_request():
            self._step(self._values)

    def _after_step(self) -> None:
        if self._take_request():
            self._advance(self._values)

    def _step(self, values: Floats | None) -> None:
        start = time.perf_counter()
        try:
            self.run.advance(values)
        except Exception as error:  # one repetition must not end the study
            self.run.fail(describe(error))
            self.exception = error
        seconds = time.perf_counter() - start
        self.seconds += seconds
        self.own_seconds += seconds
        self._number += 1

    def _take_request(self) -> bool:
        """Returns whether all its values are remembered. Otherwise it is ordered, or the run is over."""
        if self.run.request is None:
            self._on_end(self)
            return False
        self._request = request = self.run.request
        self._values = np.full(request.answer_shape, np.nan)
        self._is_missing = np.ones(len(request.points), bool)
        self._missing = len(request.points)
        if self._memory:
            self._recall_journal(self._memory)
            if not self._recall_solves(self._memory):
                self.start()
                return False
        if not self._missing:
            return True
        self._order()
        return False

    def _recall_journal(self, memory: Memory) -> None:
        entries = self._replay.pop(self._number, [])
        # Those without a value may have been asked for in an outage, on a path that the run no longer takes.
        has_diverged = any(np.isfinite(entry.values).any() and not entry.matches(self._request) for entry in entries)
        if has_diverged and not self._has_left_journal:
            memory.say(f"asks for other points than before, {_CAUSE}. It solves those that are new.")
            self._has_left_journal = True
        for entry in (entry for entry in entries if entry.matches(self._request)):
            rows, values = np.arange(entry.start, entry.start + entry.rows), entry.values.reshape(entry.rows, -1)
            is_kept = np.isfinite(values).all(axis=1) | (self._number < self._last_with_value)
            self._place(rows[is_kept], values[is_kept] if self._values.ndim > 1 else values[is_kept, 0], entry.seconds)

    def _recall_solves(self, memory: Memory) -> bool:
        """Returns whether the run can go on in this attempt."""
        own_solves, had_diverged = memory.own_solves, memory.own_solves.has_diverged
        for recalled in own_solves.recall(self._number, self._request):
            self._place(recalled.rows, recalled.values, recalled.seconds)
        cause = _CAUSE if self.case.method_digest is None else "as after an edit of its method"
        if own_solves.has_diverged and self.case.learns:
            memory.say(f"asks for other points than before, {cause}. It goes on from all the solves that it has.")
            own_solves.begin_attempt()
            return False
        if own_solves.has_diverged and not had_diverged:
            memory.say(f"asks for other points than before, {cause}. It solves those that are new.")
        return True

    def _place(self, rows: Indices, values: Floats, seconds: float) -> None:
        if values.ndim > 1:  # only a solve with a value tells how many components and outputs there are
            width = max(values.shape[1], self._values.shape[1])
            self._values, values = _widened(self._values, width), _widened(values, width)
        self._values[rows] = values
        self._is_missing[rows] = False
        placed = self._missing - int(self._is_missing.sum())
        self._missing -= placed
        self.solves += placed
        self.cost += placed * self.case.model.shape.costs[self._request.level]
        self.seconds += seconds

    def _order(self) -> None:
        request, missing = self._request, self._is_missing
        self.largest_request = max(self.largest_request, len(missing))
        keeps = self._memory is not None and self.case.keeps_solves
        work = Solve(request.level, request.gradient, request.tolerant, request.components, keeps, request.outputs)
        order = Order(self.case.model, work, request.points, self._receive, self._fail)
        for start, stop in np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2).tolist():
            self._dispatcher.add(order, start, stop, self._urgent)

    def _receive(self, start: int, values: Floats | Solved, seconds: float) -> None:
        if isinstance(values, Solved):
            assert self._memory is not None
            self._memory.own_solves.add(self._number, self._request, start, values)
            if values.fatal_error:
                return  # the dispatcher ends the run
            values = as_asked(values.answers, values.outputs, self._request, self.case.model.problem)
        elif self._memory:
            self._memory.journal.add(self._memory.owner, self._number, self._request, start, values, seconds)
        self._place(np.arange(start, start + len(values)), values, seconds)
        if not self._missing:
            self._advance(self._values)

    def _fail(self, error: Exception) -> None:
        self.run.fail(str(error))
        self.exception = error
        self._on_end(self)


def _widened(rows: Floats, width: int) -> Floats:
    """The last column of a solve without a value stands for all that follow."""
    return rows if rows.shape[1] == width else np.pad(rows, [(0, 0), (0, width - rows.shape[1])], "edge")
