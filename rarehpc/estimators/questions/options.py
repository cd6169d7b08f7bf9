"""What a question asks, and its answer as steps of a history."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import BeforeValidator, Field, model_validator
from scipy.special import ndtr, ndtri

from rarehpc.errors import InputError
from rarehpc.estimators.auto_options import AutoOptions
from rarehpc.estimators.protocol import Options, Point
from rarehpc.inputs.variation import Variation
from rarehpc.validation import Settings, check

MOST_VALUES = 100


def _as_list(given: Any) -> Any:
    return given if isinstance(given, str | Mapping) or not np.iterable(given) else list(given)


def _as_numbers(given: Any) -> Any:
    listed = _as_list(given)
    if not isinstance(listed, list) or any(isinstance(item, bool | str) for item in listed):
        raise ValueError("Use a list of numbers.")
    return listed


Numbers = Annotated[tuple[float, ...], BeforeValidator(_as_numbers)]


class _Curve(Settings):
    values: Numbers
    over: str | None = None

    @model_validator(mode="after")
    def _check(self) -> "_Curve":
        if not 1 <= len(self.values) <= MOST_VALUES:
            raise ValueError(f"values has {len(self.values)} numbers. Give 1 to {MOST_VALUES}.")
        return self


class _Target(Settings):
    over: str | None = None
    between: Numbers | None = None
    beta: Annotated[float, Field(gt=-6, le=9)] | None = None
    probability: Annotated[float, Field(ge=1e-20, lt=1)] | None = None

    @model_validator(mode="after")
    def _check(self) -> "_Target":
        if (self.beta is None) == (self.probability is None):
            raise ValueError("give one target: either beta or probability.")
        if self.between is None and self.over is not None:
            raise ValueError(f"between is missing. Give the lowest and the highest {self.over} to try.")
        if self.between is not None and (len(self.between) != 2 or self.between[0] == self.between[1]):
            raise ValueError(f"between = {list(self.between)} is not allowed. Use two different numbers.")
        return self


class Question(AutoOptions):
    """Without `over`, the events are g <= t, and a *position* is that t. With it, positions are its Variation's."""

    over: str | None = None

    @property
    def span(self) -> Sequence[float]:
        raise NotImplementedError

    @property
    def variation(self) -> Variation | None:
        return None if self.over is None else Variation(self.over, min(self.span), max(self.span))

    @property
    def subject(self) -> str:
        return self.over or "the threshold"

    def position(self, value: float) -> float:
        return value if self.variation is None else self.variation.position(value)

    def value(self, position: float) -> float:
        return float(position) if self.variation is None else self.variation.value(position)

    def answer(self, points: Sequence[Point]) -> list[dict[str, Any]]:
        return [self._step(point, self.value(point.position)) for point in points]

    def _step(self, point: Point, value: float) -> dict[str, Any]:
        found = point.estimate
        figures = {"value": value, "probability": found.probability, "cov": found.cov}
        figures |= {"low": found.interval[0], "high": found.interval[1]}
        return {"step": point.kind} | {name: float(figure) for name, figure in figures.items()}


class CurveOptions(Question):
    values: tuple[float, ...]

    @property
    def span(self) -> Sequence[float]:
        return self.values

    def answer(self, points: Sequence[Point]) -> list[dict[str, Any]]:
        """In the order of `values`. One that the run did not get to has no step."""
        found = {point.position: point for point in points}
        return [
            self._step(found[self.position(value)], value) for value in self.values if self.position(value) in found
        ]


class SolveOptions(Question):
    slope_error: ClassVar[float] = 0.25  # that the interval allows for, of the step from the measured value

    between: tuple[float, float] | None = None
    target: float

    @property
    def span(self) -> Sequence[float]:
        return self.between or (-math.inf, math.inf)

    @property
    def beta(self) -> float:
        return -float(ndtri(self.target))

    @property
    def limits(self) -> tuple[float, float]:
        """Of the position."""
        return self.position(min(self.span)), self.position(max(self.span))

    def solution(self, point: Point) -> tuple[float, float, float]:
        """The position that gives the target, and its interval, along the tangent. They may lie out of range."""
        found = point.estimate
        betas = -ndtri(np.clip([found.probability, *found.interval], 0, 1))
        step, *ends = (self.beta - betas) / point.slope
        below, above = (math.hypot(reach, self.slope_error * step) for reach in (step - min(ends), max(ends) - step))
        return point.position + step, point.position + step - below, point.position + step + above

    def answer(self, points: Sequence[Point]) -> list[dict[str, Any]]:
        steps = super().answer(points)
        for step, point in zip(steps, points, strict=True):
            if point.kind == "solution":
                ends = (self.value(position) for position in np.clip(self.solution(point), *self.limits))
                step |= dict(zip(("solution", "solution_low", "solution_high"), ends, strict=True))
        return steps


def checked_question(kind: type[Options], name: str, table: Mapping[str, Any], options: Mapping[str, Any]) -> Options:
    if not isinstance(table, Mapping):
        raise InputError(f"{name} must be a table of options, not {table!r}.")
    if misplaced := [key for key in table if key in AutoOptions.model_fields]:
        raise InputError(
            f'{name}: {misplaced[0]} is an option of the method. Move it to [[method]], with name = "auto".'
        )
    own = check(AutoOptions, options, name).model_dump(exclude_unset=True)
    if kind is CurveOptions:
        asked = check(_Curve, table, name).model_dump(exclude_none=True)
    else:
        asked = check(_Target, table, name).model_dump(exclude_none=True)
        asked["target"] = asked.pop("probability") if "probability" in asked else float(ndtr(-asked.pop("beta")))
        if "between" in asked:
            asked["between"] = sorted(asked["between"])
    return kind(**own, **asked)
