"""What workers run: batches of solves, or whole repetitions."""

import pickle
import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from threadpoolctl import ThreadpoolController

from rarehpc.errors import ModelError, RarehpcError, describe
from rarehpc.estimators.answers import answer
from rarehpc.estimators.methods import Method
from rarehpc.estimators.protocol import Request
from rarehpc.estimators.result import Result
from rarehpc.estimators.run import Run
from rarehpc.model.loading import Recipe, build
from rarehpc.model.problem import Problem, shape_of

_KEPT_PROBLEMS = 16
_per_thread = threading.local()  # a problem's solver is not shared between the threads of a worker


@dataclass(frozen=True)
class Row:
    """A finished repetition."""

    result: Result
    seconds: float


@dataclass(frozen=True)
class Solve:
    """Maps points to values."""

    level: int
    gradient: bool = False
    tolerant: bool = False
    components: bool = False

    def __call__(self, problem: Problem, points: np.ndarray) -> Any:
        return answer(problem, Request(points, self.level, self.gradient, self.tolerant, self.components))


@dataclass(frozen=True)
class Repeat:
    """Maps the numbers of repetitions to their rows."""

    method: Method
    seed: int
    case_key: str
    keep_samples: int

    def stream(self, number: int) -> Generator:
        """Depends on nothing else: not on order, workers or placement."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(int(self.case_key, 16), number)))

    def __call__(self, problem: Problem, numbers: np.ndarray) -> Any:
        return [self._run(problem, int(number)) for number in numbers]

    def _run(self, problem: Problem, number: int) -> Row:
        start = time.perf_counter()
        run = Run(self.method, shape_of(problem), self.stream(number))
        try:
            run.finish(problem)
        except Exception as error:
            run.fail(describe(error))
        return self.row(run, problem, time.perf_counter() - start)

    def row(self, run: Run, problem: Problem, seconds: float) -> Row:
        return Row(run.result(problem if self.keep_samples else None, self.keep_samples), seconds)


Work = Solve | Repeat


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


@dataclass(frozen=True)
class Task:
    token: str
    batches: list[Batch]

    def __call__(self, source: Problem | bytes) -> list[Outcome]:
        if isinstance(source, Problem):
            return [_perform(source, batch) for batch in self.batches]
        problem = _unpack(self.token, source)
        with one_thread():
            return [_perform(problem, batch) for batch in self.batches]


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
        return ModelError(str(error))  # without its cause, which may not survive pickling


def _unpack(token: str, pickled: bytes) -> Problem:
    """The problem, built once in each thread of a worker."""
    built: OrderedDict[str, Problem] = _per_thread.__dict__.setdefault("problems", OrderedDict())
    if token not in built:
        try:
            source = pickle.loads(pickled)
            built[token] = build(source) if isinstance(source, Recipe) else source
        except Exception as error:
            raise RarehpcError(
                f"A worker cannot build the problem: {describe(error)}\nWorkers need the same packages and files as "
                "this process. On SLURM, load modules in cluster.setup and keep the files on a shared disk."
            ) from None
        if len(built) > _KEPT_PROBLEMS:
            built.popitem(last=False)
    built.move_to_end(token)
    return built[token]
