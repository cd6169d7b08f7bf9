"""What workers run: batches of solves, or whole repetitions."""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from threadpoolctl import ThreadpoolController

from rarehpc.connectors.supervision.on_workers import Instructions, Report
from rarehpc.engine.shipping import ShippedRepeat
from rarehpc.engine.solving import Solved, as_asked, solve_to_keep
from rarehpc.errors import ModelError, RarehpcError, describe
from rarehpc.estimators.answers import answer
from rarehpc.estimators.methods import Method
from rarehpc.estimators.protocol import Past, Request
from rarehpc.estimators.result import Result
from rarehpc.estimators.run import Run
from rarehpc.model.portable import unpickled
from rarehpc.model.problem import Problem, shape_of

_KEPT_PROBLEMS = 16
_ATTEMPTS = 2**31  # sets their streams apart from any that an estimator spawns
_per_thread = threading.local()  # a problem's solver is not shared between the threads of a worker


@dataclass(frozen=True)
class Row:
    """A finished repetition."""

    result: Result
    seconds: float
    solves: Sequence[tuple[Request, Solved]] = ()  # to be kept, if it ran on a worker as a whole
    exception: Exception | None = None  # what ended it, if it ran on the client


@dataclass(frozen=True)
class Solve:
    """Maps points to values or, with `keeps`, to all that is kept of them."""

    level: int
    gradient: bool = False
    tolerant: bool = False
    components: bool = False
    keeps: bool = False
    outputs: bool = False

    def __call__(self, problem: Problem, points: np.ndarray) -> Any:
        request = Request(points, self.level, self.gradient, self.tolerant, self.components, self.outputs)
        return solve_to_keep(problem, request) if self.keeps else answer(problem, request)


@dataclass(frozen=True)
class Repeat:
    """Maps the numbers of repetitions to their rows."""

    method: Method = field(compare=False)  # the key stands for it, and a user's options need not be hashable
    seed: int
    case_key: str
    stream_key: str | None  # None for a single estimate, whose stream is that of its seed alone
    keep_samples: int | None  # None for all
    keep_solves: bool = False
    past: Past = field(default_factory=Past, compare=False)
    details_first: bool = False  # whether repetition 0 describes failure, even if no samples are kept

    def stream(self, number: int, attempt: int = 0) -> Generator:
        """Depends on nothing else: not on order, workers or placement."""
        key = [] if self.stream_key is None else [int(self.stream_key, 16), number]
        if attempt:  # its samples must be independent of the solves that it is handed
            key += [_ATTEMPTS, attempt]
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

    def __call__(self, problem: Problem, numbers: np.ndarray) -> Any:
        return [self._run(problem, int(number)) for number in numbers]

    def _run(self, problem: Problem, number: int) -> Row:
        start = time.perf_counter()
        run = Run(self.method, shape_of(problem), self.stream(number), self.past)
        solves: list[tuple[Request, Solved]] = []
        try:
            if self.keep_solves:
                _finish_keeping(run, problem, solves)
            else:
                run.finish(problem)
        except Exception as error:
            run.fail(describe(error))
        return Row(self.result(run, problem, number), time.perf_counter() - start, solves)

    def result(self, run: Run, problem: Problem, number: int) -> Result:
        if self.keep_samples != 0:
            result = run.result(problem, self.keep_samples, with_details=number == 0)
        else:
            result = run.result(problem if self.details_first and number == 0 else None, most_samples=1)
        return replace(result, seed=self.seed) if self.stream_key is None else result


def _finish_keeping(run: Run, problem: Problem, solves: list[tuple[Request, Solved]]) -> None:
    run.advance(None)
    while (request := run.request) is not None:
        solved = solve_to_keep(problem, request)
        solves.append((replace(request, points=request.points.copy()), solved))
        if solved.fatal_error:
            raise solved.fatal_error
        run.advance(as_asked(solved.answers, solved.outputs, request, problem).copy())


Work = Solve | Repeat | ShippedRepeat


@dataclass(frozen=True)
class Batch:
    """The rows of several orders for the same work, stacked so that the model sees one large call."""

    work: Work
    rows: np.ndarray
    ends: list[int]


@dataclass(frozen=True)
class Outcome:
    parts: list[Any]  # per order: its answers, or a ModelError
    seconds: float
    report: Report | None = None  # from a worker


@dataclass(frozen=True)
class Task:
    token: str
    batches: list[Batch]
    instructions: Instructions = field(default_factory=Instructions)

    def __call__(self, source: Problem | bytes) -> list[Outcome]:
        if isinstance(source, Problem):
            return [_perform(source, batch) for batch in self.batches]
        problem = _unpack(self.token, source)
        with one_thread():
            return [_for_travel(*self.instructions.follow(partial(_perform, problem, one))) for one in self.batches]


def one_thread() -> Any:
    """Limits BLAS to one thread. Other cores belong to other workers, and more threads round differently."""
    if not hasattr(_per_thread, "blas"):
        _per_thread.blas = ThreadpoolController().select(user_api="blas")
    return _per_thread.blas.limit(limits=1)


def _perform(problem: Problem, batch: Batch) -> Outcome:
    start = time.perf_counter()
    spans = list(map(slice, [0, *batch.ends], batch.ends))
    whole = _attempt(lambda: batch.work(problem, batch.rows))
    if not isinstance(whole, ModelError):
        parts = [whole[span] for span in spans]
    elif len(spans) == 1:
        parts = [whole]
    else:  # only the repetition that owns the bad point may fail
        parts = [_attempt(lambda span=span: batch.work(problem, batch.rows[span])) for span in spans]
    return Outcome(parts, time.perf_counter() - start)


def _attempt(call: Callable[..., Any]) -> Any:
    try:
        return call()
    except ModelError as error:
        return error


def _for_travel(outcome: Outcome, report: Report) -> Outcome:
    """Errors go without their causes, which may not survive pickling."""
    parts = [ModelError(str(part)) if isinstance(part, ModelError) else part for part in outcome.parts]
    return Outcome(parts, outcome.seconds, report)


def _unpack(token: str, pickled: bytes) -> Problem:
    """The problem, built once in each thread of a worker."""
    built: OrderedDict[str, Problem] = _per_thread.__dict__.setdefault("problems", OrderedDict())
    if token not in built:
        try:
            built[token] = unpickled(pickled)
        except Exception as error:
            raise RarehpcError(
                f"A worker cannot build the problem: {describe(error)}\nWorkers need the same packages and files as "
                "this process. On SLURM, load modules in cluster.setup and keep the files on a shared disk."
            ) from None
        if len(built) > _KEPT_PROBLEMS:
            built.popitem(last=False)
    built.move_to_end(token)
    return built[token]
