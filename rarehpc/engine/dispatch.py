"""Packing the orders of many repetitions into few large tasks, and retrying those whose worker died."""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import accumulate, chain
from typing import Any

import numpy as np

from rarehpc.cluster.pool import Lost, Pool
from rarehpc.connectors.supervision.on_workers import Instructions
from rarehpc.engine.pace import FIRST_CALL_SECONDS, Pace, Quickest
from rarehpc.engine.solving import Solved
from rarehpc.engine.tasks import Batch, Outcome, Solve, Task, Work
from rarehpc.errors import ModelError
from rarehpc.model.portable import Model

_ROUND_TRIP = 0.005  # the client's own time for one task
_WITH_SCHEDULER = 0.01  # that, and the scheduler's in the same process
_CLIENT_SHARE = 0.25  # of its time that tasks may take, which sets their length
_SHORTEST, _LONGEST = 0.5, 10.0
_HIDING = 2.0  # seconds of a task, below which its round trip is worth hiding
_STAGGER, _GOLDEN = 0.45, 0.618034  # the most that a long task is shortened by, and a step that spreads evenly
_MOST_BYTES = 2**24
_MOST_DEATHS = 3
_WORKER_DIED = (
    "The worker died each time it ran this repetition's solves. Check that one solve fits in a worker's memory and, "
    "on SLURM, in cluster.walltime."
)


@dataclass(eq=False)
class Order:
    """Rows to be worked on. Answers come back in pieces, as `deliver(first row, answers, seconds)`."""

    model: Model
    work: Work
    rows: np.ndarray
    deliver: Callable[[int, Any, float], None]
    fail: Callable[[ModelError], None]
    is_void: bool = False  # nothing more of it is sent
    error: ModelError | None = None  # that `fail` has yet to be told
    in_flight: int = 0  # pieces

    @property
    def is_kept(self) -> bool:
        """Solves that are under way are then worth waiting for, even after one has failed."""
        return isinstance(self.work, Solve) and self.work.keeps


@dataclass(frozen=True)
class _Piece:
    order: Order
    start: int
    stop: int
    deaths: int = 0  # of workers that were running it alone

    @property
    def kind(self) -> tuple[Model, Work]:
        return self.order.model, self.order.work

    def __len__(self) -> int:
        return self.stop - self.start


_Groups = list[list[_Piece]]  # the pieces of each batch of a task


class Dispatcher:
    """With `may_work_here`, a task that is cheaper than its round trip runs in this process."""

    def __init__(self, pool: Pool, may_work_here: bool) -> None:
        self._pool, self._may_work_here = pool, may_work_here
        self._queues: dict[Model, deque[_Piece]] = {}
        self._queued: Counter[tuple[Model, Work]] = Counter()
        self._shared: dict[Model, Any] = {}
        self._crashing: set[Model] = set()
        self._output_bytes: Counter[Model] = Counter()  # that come back with each kept solve
        self._in_flight = self._sent = 0
        self.paces: defaultdict[tuple[Model, Work], Pace] = defaultdict(Pace)
        self.quickest: defaultdict[tuple[Model, int], Quickest] = defaultdict(Quickest)  # by level
        self.retried = 0
        self.solves, self.seconds = 0, 0.0  # of all that has come back

    def add(self, order: Order, start: int, stop: int, urgent: bool = False) -> None:
        piece = _Piece(order, start, stop)
        queue = self._queues.setdefault(order.model, deque())
        queue.appendleft(piece) if urgent else queue.append(piece)
        self._queued[piece.kind] += len(piece)

    @property
    def needs_orders(self) -> bool:
        """Whether more orders are needed to keep every worker busy."""
        wanted = 2 * self._workers + 1 if self._pool.is_remote else 1
        return self._in_flight + self._backlog() < wanted

    def settled_seconds(self, model: Model) -> dict[int, float]:
        """Those of a quick solve, on each level where that is more than a worker's first call, which may compile."""
        found = {level: self.quickest[model, level] for level in range(len(model.shape.dims))}
        return {
            level: one.seconds
            for level, one in found.items()
            if one.solves > (0 if model.shape.is_external or one.seconds > FIRST_CALL_SECONDS else self._workers)
        }

    def step(self, timeout: float) -> None:
        """Send what can be sent, and deliver what has come back."""
        has_delivered = False
        while not has_delivered and (size := self._next_size()):
            has_delivered = self._send(self._take(size))
        for groups, outcomes in self._pool.finished(0 if has_delivered else timeout):
            self._in_flight -= 1
            if isinstance(outcomes, Lost):
                self._retry(groups, outcomes)
            else:
                self._deliver(groups, outcomes)

    @property
    def _workers(self) -> int:
        return max(self._pool.workers, 1)

    def _rows_per_task(self, kind: tuple[Model, Work]) -> int:
        seconds = min(max(self._workers * _WITH_SCHEDULER / _CLIENT_SHARE, _SHORTEST), _LONGEST)
        return self.paces[kind].rows_per_task(seconds)

    def _backlog(self) -> float:
        """The queued work, in full tasks."""
        return sum(rows / self._rows_per_task(kind) for kind, rows in self._queued.items())

    def _next_size(self) -> float:
        """The share of a full task to send now; 0 for none."""
        backlog, idle = self._backlog(), self._workers - self._in_flight
        seconds = sum(rows * self.paces[kind].seconds for kind, rows in self._queued.items())
        if not backlog:
            return 0
        is_short = all(self.paces[kind].seconds * self._rows_per_task(kind) < _HIDING for kind in self._queued)
        if idle > 0:  # spread over the idle workers, as far as that is worth the round trips
            # Long tasks of one length would all end at once, and each worker would wait until all were served.
            full = 1 if is_short else 1 - _STAGGER * (self._sent * _GOLDEN % 1)
            return min(full, backlog / min(idle, max(seconds / (4 * _ROUND_TRIP), 1)))
        # One task waits behind each worker's own, to hide the round trip. Behind a long one it would hold up its
        # repetition, while other workers fall idle.
        return float(self._pool.is_remote and is_short and idle > -self._workers and backlog >= 1)

    def _take(self, size: float) -> _Groups:
        """From the model that has waited longest."""
        model = next(iter(self._queues))
        queue = self._queues.pop(model)
        groups: dict[Work, list[_Piece]] = {}
        space = _MOST_BYTES
        while queue and size > 1e-9 and space > 0:
            piece = queue.popleft()
            if not piece.order.is_void:
                full = self._rows_per_task(piece.kind)
                row_bytes = piece.order.rows[:1].nbytes + self._output_bytes[model]
                count = min(len(piece), math.ceil(size * full - 1e-9), math.ceil(space / row_bytes))
                if count < len(piece):
                    queue.appendleft(replace(piece, start=piece.start + count))
                    piece = replace(piece, stop=piece.start + count)
                groups.setdefault(piece.order.work, []).append(piece)
                size, space = size - count / full, space - count * row_bytes
            self._queued[piece.kind] -= len(piece)
        self._queued = +self._queued
        if queue:
            self._queues[model] = queue
        return list(groups.values())

    def _send(self, groups: _Groups, watched: bool = False) -> bool:
        """Returns whether the task was done here and now."""
        if not groups:
            return False
        model = groups[0][0].order.model
        task = Task(model.token, list(map(_stack, groups)), Instructions.of_this_run(after_a_death=watched))
        for piece in chain(*groups):
            piece.order.in_flight += 1
        if not self._pool.is_remote:
            self._pool.submit(groups, task, model.problem, watched)
        elif not watched and self._is_cheap(groups):
            self._deliver(groups, task(model.problem))
            return True
        else:
            if model not in self._shared:
                self._shared[model] = self._pool.share(model.pickled)
            self._pool.submit(groups, task, self._shared[model], watched)
        self._in_flight += 1
        self._sent += 1
        return False

    def _is_cheap(self, groups: _Groups) -> bool:
        # Never once a worker has died: if the model did that, it would take the client down too.
        seconds = sum(len(piece) * self.paces[piece.kind].seconds for group in groups for piece in group)
        return self._may_work_here and not self.retried and seconds < _ROUND_TRIP

    def _deliver(self, groups: _Groups, outcomes: list[Outcome]) -> None:
        for group, outcome in zip(groups, outcomes, strict=True):
            rows = sum(map(len, group))
            self.seconds += outcome.seconds
            if outcome.report is not None:
                outcome.report.pass_to_run()
            if not all(map(_has_only_failed, outcome.parts)):  # a solver may give up in no time
                self._learn(*group[0].kind, rows, outcome.seconds)
            for piece, part in zip(group, outcome.parts, strict=True):
                self._hand_over(piece, part, outcome.seconds * len(piece) / rows)
                _note_return(piece.order)

    def _learn(self, model: Model, work: Work, rows: int, seconds: float) -> None:
        self.paces[model, work].learn(rows, seconds)
        if isinstance(work, Solve) and not work.gradient:
            self.quickest[model, work.level].learn(rows, seconds)

    def _hand_over(self, piece: _Piece, part: Any, seconds: float) -> None:
        order = piece.order
        if isinstance(part, ModelError):
            _abandon(order, part)
            return
        self.solves += len(piece) if isinstance(order.work, Solve) else sum(row.result.calls for row in part)
        if isinstance(part, Solved) and part.outputs:
            self._output_bytes[order.model] = sum(values[:1].nbytes for values in part.outputs.values())
        if order.is_kept or not order.is_void:
            order.deliver(piece.start, part, seconds)
        if isinstance(part, Solved) and part.fatal_error:
            _abandon(order, part.fatal_error)

    def _retry(self, groups: _Groups, lost: Lost) -> None:
        """Each piece alone, so that one that kills its worker takes no other repetition with it."""
        self.retried += 1
        is_alone = sum(map(len, groups)) == 1
        for piece in chain(*groups):
            deaths, model = piece.deaths + lost.had_started, piece.order.model
            if lost.is_final and is_alone:
                _abandon(piece.order, ModelError(lost.reason))
            elif not piece.order.is_void and deaths >= (1 if model in self._crashing else _MOST_DEATHS):
                self._crashing.add(model)
                _abandon(piece.order, ModelError(f"{lost.reason} {_WORKER_DIED}".lstrip()))
            if not piece.order.is_void:
                self._send([[replace(piece, deaths=deaths)]], watched=True)
            _note_return(piece.order)


def _stack(group: list[_Piece]) -> Batch:
    rows = np.concatenate([piece.order.rows[piece.start : piece.stop] for piece in group])
    return Batch(group[0].order.work, rows, list(accumulate(map(len, group))))


def _has_only_failed(part: Any) -> bool:
    values = part.answers if isinstance(part, Solved) else part
    return isinstance(part, ModelError) or (isinstance(values, np.ndarray) and not np.isfinite(values).any())


def _abandon(order: Order, error: ModelError) -> None:
    if not order.is_void:
        order.is_void, order.error = True, error


def _note_return(order: Order) -> None:
    """Call when a piece has come back, or is lost."""
    order.in_flight -= 1
    if order.error is not None and not (order.is_kept and order.in_flight):
        error, order.error = order.error, None
        order.fail(error)
