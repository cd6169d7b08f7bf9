"""The kept solves of each repetition: adding to them, and answering its requests from them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.engine.solving import Solved, as_asked, g_of
from rarehpc.estimators.protocol import Past, Request, Solves
from rarehpc.job.cases import Case
from rarehpc.model.columns import InputColumns
from rarehpc.model.portable import Model
from rarehpc.model.system import stack_components
from rarehpc.store.solves import (
    ATTEMPT,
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


@dataclass(frozen=True)
class _Span:
    """Where a chunk has rows of one repetition."""

    table: Table
    chunk: int
    requests: range
    last_attempt: int


@dataclass(frozen=True)
class Recalled:
    """The rows of a request that were solved before."""

    rows: Indices
    values: Floats
    seconds: float


class Ledger:
    """Of a whole store. It holds a few chunks at a time, so memory does not grow with the solves."""

    def __init__(
        self, stored: Mapping[int, CaseSolves], places: Mapping[str, int], errors: np.ndarray, writer: SolveWriter
    ) -> None:
        """`errors` marks the rows of the store whose last run ended in an error."""
        self._stored, self._places, self._errors, self._writer = stored, places, errors, writer
        self.chunk: Callable[[Table, int], Floats] = lru_cache(_CACHED_CHUNKS)(Table.chunk)
        self._index = cache(self._make_index)
        self._columns = cache(_columns)

    def account(self, case: Case, number: int) -> "Account":
        keys = [*(earlier.key for earlier in case.earlier), case.key]
        values = [self._spans(key, number, of_gradients=False) for key in keys]
        gradients = [span for key in keys for span in self._spans(key, number, of_gradients=True)]
        ended_in_error = any(self._errors[self._places[key], number] for key in keys)
        return Account(self, case, number, values, gradients, ended_in_error)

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
            first[:, G] = g_of(solved.answers, shape)
            last = solved.answers if solved.answers.shape[1] > 1 else solved.answers[:, :0]
            columns = [*columns, *component_columns(last.shape[1])]
        rows = np.hstack([first, points, solved.inputs, last])
        self._writer.add(self._places[case.key], request.gradient, columns, rows, solved.errors)

    def _spans(self, key: str, number: int, of_gradients: bool) -> list[_Span]:
        solves = self._stored.get(self._places[key])
        if solves is None:
            return []
        return self._index(solves.gradients if of_gradients else solves.values).get(number, [])

    def _make_index(self, table: Table) -> dict[int, list[_Span]]:
        index: dict[int, list[_Span]] = {}
        for chunk in range(table.chunk_count):
            heads = self.chunk(table, chunk)[:, : REQUEST + 1].astype(int)
            heads = heads[heads[:, REPETITION].argsort(kind="stable")]
            for rows in np.split(heads, np.flatnonzero(np.diff(heads[:, REPETITION])) + 1):
                requests = range(rows[:, REQUEST].min(), rows[:, REQUEST].max() + 1)
                span = _Span(table, chunk, requests, int(rows[:, ATTEMPT].max()))
                index.setdefault(int(rows[0, REPETITION]), []).append(span)
        return index


class Account:
    """The solves of one repetition, in its own case and in those that this one continues.

    A run that learns may ask for other points on another processor. It then begins a new attempt, which is handed
    all solves of the attempts before. Each row names its attempt, so that the new one can be replayed in its turn.
    """

    def __init__(
        self,
        ledger: Ledger,
        case: Case,
        number: int,
        values: list[list[_Span]],
        gradients: list[_Span],
        ended_in_error: bool,
    ) -> None:
        self._ledger, self._case, self._number, self._spans_by_case = ledger, case, number, values
        self._values, self._gradients = [span for of_case in values for span in of_case], gradients
        self.attempt = max((span.last_attempt for span in self._values + self._gradients), default=0)
        self.ended_in_error = ended_in_error  # its failed solves then get another chance: a licence may be back
        self.has_strayed = False  # whether it has asked for other points than the kept ones

    @property
    def is_empty(self) -> bool:
        return not (self._values or self._gradients)

    def past(self) -> Past:
        case = self._case
        if not self.attempt:
            return case.past
        has_it = [any(span.last_attempt == self.attempt for span in spans) for spans in self._spans_by_case]
        goals = case.past.goals[has_it.index(True) :] if any(has_it) else ()  # those that this attempt has had
        return Past(goals, case.past.known, tuple(self._paid()), case.past.warnings)

    def begin_attempt(self) -> None:
        self.attempt, self.has_strayed = self.attempt + 1, False

    def add(self, number: int, request: Request, start: int, solved: Solved) -> None:
        self._ledger.write(self._case, (self._number, self.attempt, number), request, start, solved)

    def recall(self, number: int, request: Request) -> Iterator[Recalled]:
        shape, (count, dim) = self._case.model.shape, request.points.shape
        for span in self._gradients if request.gradient else self._values:
            if number not in span.requests:
                continue
            rows = self._rows(span, range(self.attempt, self.attempt + 1), number)
            places = rows[:, ROW].astype(np.intp)
            gaps = np.abs(rows[:, len(HEAD) : len(HEAD) + dim] - request.points[np.minimum(places, count - 1)])
            is_same = (places < count) & (rows[:, LEVEL] == request.level) & (gaps <= _SAME_POINT).all(axis=1)
            self.has_strayed |= not is_same.all()
            answers = rows[:, -shape.dim :][:, :dim] if request.gradient else components_of(rows, span.table)
            if self.ended_in_error or not request.tolerant:
                is_same &= ~np.isnan(answers).all(axis=1)
            if is_same.any():
                values = as_asked(answers[is_same], request, shape)
                yield Recalled(places[is_same], values, float(rows[is_same, SECONDS].sum()))

    def _rows(self, span: _Span, attempts: range, request: int | None = None) -> Floats:
        rows = self._ledger.chunk(span.table, span.chunk)
        is_wanted = (rows[:, REPETITION] == self._number) & np.isin(rows[:, ATTEMPT], attempts)
        return rows[is_wanted if request is None else is_wanted & (rows[:, REQUEST] == request)]

    def _paid(self) -> Iterator[Solves]:
        blocks = [(self._rows(span, range(self.attempt)), span) for span in self._values]
        if not blocks:
            return
        components = stack_components([components_of(rows, span.table) for rows, span in blocks])
        heads = np.concatenate([rows[:, : len(HEAD) + self._case.model.shape.dim] for rows, _ in blocks])
        # Of a solve that failed and was tried again, only the last try.
        _, from_end = np.unique(heads[::-1, [ATTEMPT, REQUEST, ROW]], axis=0, return_index=True)
        heads, components = heads[::-1][from_end], components[::-1][from_end]
        for level, dim in enumerate(self._case.model.shape.dims):
            if (is_on_level := heads[:, LEVEL] == level).any():
                yield Solves(heads[is_on_level, len(HEAD) : len(HEAD) + dim], level, components[is_on_level])


def components_of(rows: Floats, table: Table) -> Floats:
    """A solve that failed as a whole has only g, which then stands for each component."""
    if not is_component(table.columns[-1]):
        return rows[:, [G]]
    components = rows[:, table.columns.index(component_columns(1)[0]) :]
    return np.where(np.isnan(components).all(axis=1, keepdims=True), rows[:, [G]], components)


def _columns(model: Model) -> list[str]:
    inputs = InputColumns(model.problem)
    points = [f"_u[{index}]" for index in range(model.shape.dim)]
    for name, index in inputs.variables.items():
        points[index] = column_of(name)
    return [*HEAD, *points, *map(column_of, inputs.stored)]
