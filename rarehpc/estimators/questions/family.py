"""The events of a question, each as a plain problem on the finest level."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.estimators.protocol import Asking, Estimate, Request, Solves, relaying
from rarehpc.estimators.questions.options import Question
from rarehpc.model.problem import Shape

T = TypeVar("T")


class Family:
    """`whole` is what the model takes: an event's inputs, and after them its position unless that is a threshold."""

    def __init__(self, shape: Shape, question: Question) -> None:
        self.question, self.is_varied, self._finest = question, question.over is not None, shape.finest
        self.whole = replace(shape, dims=shape.dims[-1:], costs=(1.0,), has_gradient=shape.has_gradient[-1:])
        self.dim = shape.dim - self.is_varied

    @property
    def shares_solves(self) -> bool:
        """Whether a solve of one event is also one of the others."""
        return not self.is_varied or self.whole.rebase is not None

    def rebased(self, points: Floats, position: float) -> tuple[Floats, Floats]:
        """Points of the whole problem as that event's, with the log of the part of their density that varies."""
        return (points, np.zeros(len(points))) if self.whole.rebase is None else self.whole.rebase(points, position)

    def shape_at(self, position: float) -> Shape:
        if not self.is_varied:
            return self.whole
        return replace(self.whole, dims=(self.dim,), to_physical=partial(self._to_physical, position))

    def lifted(self, points: Floats, positions: Floats | float) -> Floats:
        return np.column_stack([points, np.broadcast_to(positions, len(points))]) if self.is_varied else points

    def threshold(self, position: float) -> float:
        return 0.0 if self.is_varied else position

    def on_finest(self, asking: Asking[T]) -> Asking[T]:
        return relaying(asking, lambda request: replace(request, level=self._finest))

    def at(self, position: float, asking: Asking[T]) -> Asking[T]:
        """`asking` sees that event's inputs, and a g that is <= 0 where it occurs."""

        def change_answer(request: Request, values: Floats) -> Floats:
            return values[:, : self.dim] if request.gradient else values - self.threshold(position)

        def change(request: Request) -> Request:
            return replace(request, points=self.lifted(request.points, position))

        return relaying(asking, change, change_answer)

    def in_whole(self, position: float, estimate: Estimate) -> Estimate:
        return (
            estimate
            if estimate.failures is None
            else replace(estimate, failures=self.lifted(estimate.failures, position))
        )

    def usable(self, earlier: Iterable[Solves]) -> list[Solves]:
        return [replace(solves, level=0) for solves in earlier if solves.level == self._finest]

    def known_at(self, position: float, earlier: Iterable[Solves]) -> tuple[Solves, ...]:
        """Those that are solves of this event, as `at` shows them."""
        known = []
        for solves in self.usable(earlier):
            rows = solves.points[:, -1] == position if self.is_varied else np.ones(len(solves.points), bool)
            if rows.any():
                known.append(
                    Solves(solves.points[rows, : self.dim], 0, solves.components[rows] - self.threshold(position))
                )
        return tuple(known)

    def name(self, position: float) -> str:
        return f"{self.question.subject} = {self.question.value(position):.6g}"

    def _to_physical(self, position: float, points: Floats) -> Floats:
        assert self.whole.to_physical is not None
        return self.whole.to_physical(self.lifted(points, position))
