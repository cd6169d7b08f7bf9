"""The events of a question, each as a plain problem on the finest level."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.estimators.active_learning.events import Event
from rarehpc.estimators.protocol import Asking, Estimate, Point, PointKind, Request, Solves, changing, relay
from rarehpc.estimators.questions.options import Question
from rarehpc.model.problem import Shape

T = TypeVar("T")


class Family:
    """`whole` is what the model takes: an event's inputs, and after them its position unless that is a threshold."""

    def __init__(self, shape: Shape, question: Question) -> None:
        self.question, self._finest = question, shape.finest
        self.is_varied = question.over is not None
        self.whole = replace(shape, dims=shape.dims[-1:], costs=(1.0,), has_gradient=shape.has_gradient[-1:])
        self.dim = shape.dim - self.is_varied

    @property
    def shares_solves(self) -> bool:
        """Whether a solve of one event is also one of the others."""
        return not self.is_varied or self.whole.rebase is not None

    @property
    def first_designs(self) -> Floats:
        """The ends of the range come first, so that even a small initial design spans it."""
        return np.array([[-1.0], [1.0], [0.0], [-0.5], [0.5]])[:, : int(self.is_varied)]

    def event(self, position: float) -> Event:
        return Event(self.whole, design=(position,)) if self.is_varied else Event(self.whole, threshold=position)

    def position(self, event: Event) -> float:
        return event.design[0] if self.is_varied else event.threshold

    def point(self, kind: PointKind, position: float, estimate: Estimate, slope: float = math.nan) -> Point:
        """Its samples are points of the whole problem."""
        return Point(kind, position, estimate.with_points(self.event(position).lifted), slope)

    def name(self, position: float) -> str:
        return f"{self.question.subject} = {self.question.value(position):.6g}"

    def rebased(self, points: Floats, position: float) -> tuple[Floats, Floats]:
        """Points of the whole problem as that event's, with the log of the part of their density that varies."""
        return (points, np.zeros(len(points))) if self.whole.rebase is None else self.whole.rebase(points, position)

    def shape_at(self, position: float) -> Shape:
        event, to_physical = self.event(position), self.whole.to_physical
        if not self.is_varied or to_physical is None:
            return self.whole
        return replace(self.whole, dims=(self.dim,), to_physical=lambda points: to_physical(event.lifted(points)))

    def on_finest(self, asking: Asking[T]) -> Asking[T]:
        return changing(asking, lambda request: replace(request, level=self._finest))

    def at(self, position: float, asking: Asking[T]) -> Asking[T]:
        """`asking` sees that event's inputs, and a g that is <= 0 where it occurs."""
        event = self.event(position)

        def answer(request: Request) -> Asking[Floats]:
            values = yield replace(request, points=event.lifted(request.points))
            return values[:, : self.dim] if request.gradient else values - event.threshold

        return relay(asking, answer)

    def usable(self, earlier: Iterable[Solves]) -> list[Solves]:
        return [replace(solves, level=0) for solves in earlier if solves.level == self._finest]

    def known_at(self, position: float, earlier: Iterable[Solves]) -> tuple[Solves, ...]:
        """Those that are solves of this event, as `at` shows them."""
        event, known = self.event(position), []
        for solves in self.usable(earlier):
            if (rows := (solves.points[:, self.dim :] == event.design).all(axis=1)).any():
                own = solves.chosen(rows)
                known.append(
                    replace(own, points=own.points[:, : self.dim], components=own.components - event.threshold)
                )
        return tuple(known)
