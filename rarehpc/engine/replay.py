"""The kept solves of each repetition: adding to them, and answering its requests from them."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.engine.solving import Solved, as_asked
from rarehpc.estimators.protocol import Past, Request, Solves
from rarehpc.job.cases import Case
from rarehpc.model.columns import InputColumns
from rarehpc.model.outputs import Outputs, stack_outputs
from rarehpc.model.portable import Model
from rarehpc.model.system import stack_components
from rarehpc.store.solves import (
    ATTEMPT,
    ERROR,
    HEAD,
    LEVEL,
    REPETITION,
    REQUEST,
    ROW,
    SECONDS,
    CaseSolves,
    G,
    SolveWriter,
    column_of,
    component_columns,
    is_component,
)
from rarehpc.store.table import Table, widened

_CACHED_CHUNKS = 8
_SAME_POINT = 1e-7  # in standard deviations; a replay on another processor rounds differently

# By the key of a case and the number of a repetition: for each case whose solves it rests on, among how many rows of
# that one's table the solves without a value are set aside.
SetAside = dict[str, dict[str, dict[str, int]]]


@dataclass(frozen=True)
class _Span:
    """Where a chunk has rows of one repetition."""

    solves: CaseSolves
    table: Table
    chunk: int
    requests: range
    last_attempt: int
    set_aside: float = 0  # the rows of the table among which those without a value no longer count


@dataclass(frozen=True)
class Recalled:
    """The rows of a request that were solved before."""

    rows: Indices
    values: Floats
    seconds: float


class KeptSolves:
    """Of a whole store. It holds a few chunks at a time, so memory does not grow with the solves."""

    def __init__(
        self, stored: Mapping[int, CaseSolves], places: Mapping[str, int], set_aside: SetAside, writer: SolveWriter
    ) -> None:
        self._stored, self._places, self._set_aside, self._writer = stored, places, set_aside, writer
        self.chunk: Callable[[Table, int], Floats] = lru_cache(_CACHED_CHUNKS)(Table.chunk)
        self._index = cache(self._make_index)
        self._columns = cache(table_columns)

    def of_repetition(self, case: Case, number: int) -> "RepetitionSolves":
        values = [self._spans(case, key, number, of_gradients=False) for key in case.keys]
        gradients = [span for key in case.keys for span in self._spans(case, key, number, of_gradients=True)]
        return RepetitionSolves(self, case, number, values, gradients)

    def write(self, case: Case, head: tuple[int, int, int], request: Request, start: int, solved: Solved) -> None:
        """`head` has the repetition, its attempt, and the number of the request."""
        shape, count = case.model.shape, len(solved)
        first = np.full((count, len(HEAD)), np.nan)
        first[:, [REPETITION, ATTEMPT, REQUEST]] = head
        first[:, ROW] = np.arange(start, start + count)
        first[:, LEVEL] = request.level
        first[:, SECONDS] = solved.seconds
        points = widened(request.points[start : start + count], shape.dim)
        columns = self._columns(case.model)
        if request.gradient:
            last = widened(solved.answers, shape.dim)
            columns = [*columns[: len(HEAD) + shape.dim], *(f"dg/du[{index}]" for index in range(shape.dim))]
        else:
            first[:, G] = shape.g_of(solved.answers)
            if shape.limits is not None:  # always as many, since the outputs follow
                last = np.broadcast_to(solved.answers, (count, len(shape.limits.names)))
            else:
                last = solved.answers if solved.answers.shape[1] > 1 else solved.answers[:, :0]
            columns = [*columns, *component_columns(last.shape[1])]
        rows = np.hstack([first, points, solved.inputs, last])
        self._writer.add(self._places[case.key], request.gradient, columns, rows, solved.errors, solved.outputs)

    def _spans(self, case: Case, key: str, number: int, of_gradients: bool) -> list[_Span]:
        """A gradient without a value is always asked for again."""
        solves = self._stored.get(self._places[key])
        if solves is None:
            return []
        set_aside = math.inf if of_gradients else rows_set_aside(self._set_aside, case, number, key)
        spans = self._index(solves, solves.gradients if of_gradients else solves.values).get(number, [])
        return [replace(span, set_aside=set_aside) for span in spans]

    def _make_index(self, solves: CaseSolves, table: Table) -> dict[int, list[_Span]]:
        index: dict[int, list[_Span]] = {}
        for chunk in range(table.chunk_count):
            heads = self.chunk(table, chunk)[:, : REQUEST + 1].astype(int)
            heads = heads[heads[:, REPETITION].argsort(kind="stable")]
            for rows in np.split(heads, np.flatnonzero(np.diff(heads[:, REPETITION])) + 1):
                requests = range(rows[:, REQUEST].min(), rows[:, REQUEST].max() + 1)
                span = _Span(solves, table, chunk, requests, int(rows[:, ATTEMPT].max()))
                index.setdefault(int(rows[0, REPETITION]), []).append(span)
        return index


class RepetitionSolves:
    """The solves of one repetition, in its own case and in those that this one continues.

    A run that learns may ask for other points on another processor. It then begins a new attempt, which is handed
    all solves of the attempts before. Each row names its attempt, so that the new one can be replayed in its turn.

    Points that were chosen after an outage rest on its missing values. Once those are made up for, the run takes the
    path that it would have taken without the outage, and solves what is new on it. A new attempt would not do: the
    budget may be spent, and the error bar needs fresh solves.
    """

    def __init__(
        self,
        kept: KeptSolves,
        case: Case,
        number: int,
        values: list[list[_Span]],
        gradients: list[_Span],
    ) -> None:
        self._kept, self._case, self._number, self._spans_by_case = kept, case, number, values
        self._values, self._gradients = [span for of_case in values for span in of_case], gradients
        self.attempt = max((span.last_attempt for span in self._values + self._gradients), default=0)
        self._outage_from = self._first_set_aside()
        self.has_diverged = False  # whether it has asked for other points than the kept ones

    @property
    def is_empty(self) -> bool:
        return not (self._values or self._gradients)

    def past(self) -> Past:
        past = self._case.past_of(self._number)
        if not self.attempt:
            return past
        has_it = [any(span.last_attempt == self.attempt for span in spans) for spans in self._spans_by_case]
        goals = past.goals[has_it.index(True) :] if any(has_it) else ()  # those that this attempt has had
        return replace(past, goals=goals, paid=tuple(self._paid()))

    def begin_attempt(self) -> None:
        self.attempt, self.has_diverged, self._outage_from = self.attempt + 1, False, math.inf

    def add(self, number: int, request: Request, start: int, solved: Solved) -> None:
        self._kept.write(self._case, (self._number, self.attempt, number), request, start, solved)

    def recall(self, number: int, request: Request) -> Iterator[Recalled]:
        shape, (count, dim) = self._case.model.shape, request.points.shape
        for span in self._gradients if request.gradient else self._values:
            if number not in span.requests:
                continue
            rows, numbers = self._rows(span, range(self.attempt, self.attempt + 1), number)
            places = rows[:, ROW].astype(np.intp)
            gaps = np.abs(rows[:, len(HEAD) : len(HEAD) + dim] - request.points[np.minimum(places, count - 1)])
            is_same = (places < count) & (rows[:, LEVEL] == request.level) & (gaps <= _SAME_POINT).all(axis=1)
            self.has_diverged |= number <= self._outage_from and not is_same.all()
            answers = rows[:, -shape.dim :][:, :dim] if request.gradient else components_of(rows, span.table)
            if not request.tolerant:
                is_same &= ~np.isnan(answers).all(axis=1)
            if is_same.any():
                outputs = self._outputs(span, rows[is_same], numbers[is_same]) if request.outputs else {}
                values = as_asked(answers[is_same], outputs, request, self._case.model.problem)
                yield Recalled(places[is_same], values, float(rows[is_same, SECONDS].sum()))

    def _rows(
        self, span: _Span, attempts: range, request: int | None = None, set_aside: bool = False
    ) -> tuple[Floats, Indices]:
        """With their numbers in the table."""
        rows = self._kept.chunk(span.table, span.chunk)
        numbers = span.table.first_row(span.chunk) + np.arange(len(rows))
        is_wanted = (rows[:, REPETITION] == self._number) & np.isin(rows[:, ATTEMPT], attempts)
        is_wanted &= ((numbers < span.set_aside) & ~np.isnan(rows[:, ERROR])) == set_aside
        if request is not None:
            is_wanted &= rows[:, REQUEST] == request
        return rows[is_wanted], numbers[is_wanted]

    def _outputs(self, span: _Span, rows: Floats, numbers: Indices) -> Outputs:
        """Those that the limits use."""
        limits = self._case.model.shape.limits
        return {} if limits is None else span.solves.outputs_at(limits.outputs, rows, numbers)

    def _first_set_aside(self) -> float:
        """The number of the first request of this attempt that has such a solve."""
        attempt = range(self.attempt, self.attempt + 1)
        blocks = (self._rows(span, attempt, set_aside=True)[0] for span in self._values if span.set_aside)
        return min((rows[:, REQUEST].min() for rows in blocks if len(rows)), default=math.inf)

    def _paid(self) -> Iterator[Solves]:
        blocks = [(span, *self._rows(span, range(self.attempt))) for span in self._values]
        if not blocks:
            return
        components = stack_components([components_of(rows, span.table) for span, rows, _ in blocks])
        outputs = stack_outputs([self._outputs(*block) for block in blocks], [len(rows) for _, rows, _ in blocks])
        heads = np.concatenate([rows[:, : len(HEAD) + self._case.model.shape.dim] for _, rows, _ in blocks])
        # Of a solve that had no value and was tried again, only the last try.
        _, from_end = np.unique(heads[::-1, [ATTEMPT, REQUEST, ROW]], axis=0, return_index=True)
        last_tries = len(heads) - 1 - from_end
        for level, dim in enumerate(self._case.model.shape.dims):
            if len(rows := last_tries[heads[last_tries, LEVEL] == level]):
                own = {name: values[rows] for name, values in outputs.items()}
                yield Solves(heads[rows, len(HEAD) : len(HEAD) + dim], level, components[rows], outputs=own)


def rows_set_aside(set_aside: SetAside, case: Case, number: int, key: str) -> int:
    """For one repetition of a case, in the table of the case `key`."""
    return max(set_aside.get(owner, {}).get(str(number), {}).get(key, 0) for owner in case.keys)


def components_of(rows: Floats, table: Table) -> Floats:
    """A solve that failed as a whole has only g, which then stands for each component."""
    components = rows[:, [place for place, name in enumerate(table.columns) if is_component(name)]]
    if not components.shape[1]:
        return rows[:, [G]]
    return np.where(np.isnan(components).all(axis=1, keepdims=True), rows[:, [G]], components)


def table_columns(model: Model) -> list[str]:
    inputs = InputColumns(model.problem)
    points = [f"_u[{index}]" for index in range(model.shape.dim)]
    for name, index in inputs.variables.items():
        points[index] = column_of(name)
    return [*HEAD, *points, *map(column_of, inputs.stored)]
