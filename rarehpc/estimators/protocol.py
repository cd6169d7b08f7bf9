"""How an estimator talks to the rest of the package.

An estimator never calls the model. It is a generator that yields a `Request`, receives the values,
and returns an `Estimate`. So it is a function of its random stream and the values that it received,
and any loop can run it: in one process, over a cluster, or from a journal.
"""

import math
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
from pydantic import Field

from rarehpc.arrays import Floats
from rarehpc.model.outputs import Outputs
from rarehpc.sampling.density import distinct_rows
from rarehpc.validation import Settings

T = TypeVar("T")
Samples = Annotated[int, Field(ge=2)]
Positive = Annotated[float, Field(gt=0)]
Fraction = Annotated[float, Field(gt=0, lt=1)]
Components = Annotated[int, Field(ge=1, le=100)] | Literal["auto"]
PointKind = Literal["point", "scan", "solution"]


@dataclass(frozen=True)
class Request:
    """Answered by one value of g per point or, with `gradient`, one row of derivatives.

    With `components`, each point gets a row with the g of each component of a system, or with g alone. With
    `outputs` too, in a problem with limits, the row goes on with the packed outputs that they use (model/outputs.py).
    A `tolerant` one is for points far outside the inputs' range: where the model has no value, it gets NaN. Any
    other gets -inf there, and the run ends with the model's error if that could matter (see missing_values.py).
    """

    points: Floats
    level: int
    gradient: bool = False
    tolerant: bool = False
    components: bool = False
    outputs: bool = False

    @property
    def answer_shape(self) -> tuple[int, ...]:
        """Rows of components may be longer: only the model knows how many it has."""
        if self.gradient:
            return self.points.shape
        return (len(self.points), 1) if self.components else (len(self.points),)


@dataclass(frozen=True)
class Terms:
    """Points with signed weights that sum to a probability. Any mean given failure is a weighted sum over them."""

    points: Floats
    weights: Floats

    @classmethod
    def sum_of(cls, parts: Iterable[tuple[float, "Terms"]]) -> "Terms":
        """Each part comes with its factor."""
        points, weights = zip(*((terms.points, factor * terms.weights) for factor, terms in parts), strict=True)
        return cls(np.vstack(points), np.concatenate(weights))


@dataclass(frozen=True)
class Estimate:
    probability: float
    cov: float = math.nan
    interval: tuple[float, float] = (math.nan, math.nan)
    status: str = "converged"
    # Weighted samples of the inputs given failure, in standard normal space.
    failures: Floats | None = None
    log_weights: Floats | None = None
    design_point: Floats | None = None
    points: tuple["Point", ...] = ()  # of a curve; the fields above are then those of one of them
    terms: Terms | None = None  # where the failures are a surrogate's: the same, with the corrections by solves
    modes: tuple["Estimate", ...] = ()  # of each limit alone, in their order

    def with_points(self, change: Callable[[Floats], Floats]) -> "Estimate":
        """With its samples in other coordinates."""
        failures = None if self.failures is None else change(self.failures)
        return replace(
            self, failures=failures, terms=self.terms and replace(self.terms, points=change(self.terms.points))
        )


@dataclass(frozen=True)
class Point:
    """One of a family of events. A `scan` point is only rough. A `solution` has the slope of beta by the position."""

    kind: PointKind
    position: float
    estimate: Estimate
    slope: float = math.nan


Asking = Generator[Request, Floats, T]
Estimation = Asking[Estimate]


class Options(Settings):
    """The options that every method has."""

    max_calls: Annotated[int, Field(ge=1)] | None = None


@dataclass(frozen=True)
class Solves:
    """Points of one level in standard normal space, each with a row of components. One without a value has NaN."""

    points: Floats
    level: int
    components: Floats
    source: str = ""  # of solves made elsewhere: the table's name, for messages
    places: tuple[str, ...] = ()  # and where each stands in it, such as "line 7"
    outputs: Outputs = field(default_factory=dict)  # those that the limits use

    def chosen(self, rows: np.ndarray) -> "Solves":
        """These rows, with no word on where they came from."""
        outputs = {name: values[rows] for name, values in self.outputs.items()}
        return Solves(self.points[rows], self.level, self.components[rows], outputs=outputs)


@dataclass(frozen=True)
class Past:
    """What a run starts from, besides its seed.

    `goals` are the options of the earlier runs that this one continues, oldest first. They differ from its own in
    `max_calls` and `rel_error` alone. The estimator first asks for exactly what those runs asked for, so that their
    values can be replayed, and then goes on.

    The rest is for a run that learns. `known` solves were made elsewhere. `paid` solves are the run's own, from an
    attempt that can no longer be replayed; they count as calls.
    """

    goals: tuple[Options, ...] = ()
    known: tuple[Solves, ...] = ()
    paid: tuple[Solves, ...] = ()
    warnings: tuple[str, ...] = ()  # from reading the known solves, for the result to carry
    checks: int = 0  # calls beside the method's own: to check solves, or in the place of those without a value

    @property
    def calls(self) -> int:
        return self.checks + sum(len(solves.points) for solves in self.paid)


@dataclass
class Trace:
    """What an estimator reports while it runs. `so_far` becomes the result if the budget ends it."""

    history: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    so_far: Estimate = Estimate(math.nan)
    past: Past = field(default_factory=Past)
    predictions: list[Floats] = field(default_factory=list)  # rows of g as predicted and then as solved

    def step(self, kind: str, **figures: Any) -> None:
        plain = {name: np.asarray(figure).tolist() for name, figure in figures.items()}
        self.history.append({"step": kind, **plain})

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)


def relay(asking: Asking[T], answer: Callable[[Request], Asking[Floats]]) -> Asking[T]:
    """`asking`, with each of its requests handed to `answer`, which may make any requests of its own."""
    values = None
    while True:
        try:
            request = asking.send(values)  # type: ignore[arg-type]
        except StopIteration as end:
            return end.value
        values = yield from answer(request)


def changing(asking: Asking[T], change: Callable[[Request], Request]) -> Asking[T]:
    def answer(request: Request) -> Asking[Floats]:
        return (yield change(request))

    return relay(asking, answer)


def answered(asking: Asking[T], g: Callable[[Floats], Floats]) -> T:
    """By a function that costs nothing."""

    def answer(request: Request) -> Asking[Floats]:
        yield from ()
        return g(request.points)

    try:
        next(relay(asking, answer))
    except StopIteration as end:
        return end.value
    raise AssertionError("no request is passed on")


def tolerantly(asking: Asking[T]) -> Asking[T]:
    return changing(asking, lambda request: replace(request, tolerant=True))


def ask_distinct(points: Floats, level: int) -> Asking[Floats]:
    """The values at states of Markov chains, which repeat wherever a move was rejected."""
    first, copy_of = distinct_rows(points)
    return (yield Request(points[first], level))[copy_of]
