"""What `curve` and `solve_for` give their user, from a run's history."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtri

from rarehpc.arrays import Floats
from rarehpc.estimators.modes import in_words
from rarehpc.estimators.result import Result, with_unit
from rarehpc.results.columns import aligned

Steps = Sequence[Mapping[str, Any]]


@dataclass(frozen=True, eq=False)
class Curve:
    """A probability at each of `values`: of the quantity `over`, or without one of the threshold t in P(g <= t).

    `interval` has a row with the ends of each one's 95 % interval. All are NaN at a value that the run did not get to.
    Of a problem with several limits, `governing` has for each value the mode that governs, or those that may. It has
    none where all may.
    """

    values: Floats
    probability: Floats
    cov: Floats
    interval: Floats
    over: str | None = None
    calls: int = 0
    status: str = ""
    warnings: tuple[str, ...] = ()
    seed: int | None = None
    governing: tuple[tuple[str, ...], ...] = ()
    unit: str = ""  # of the values

    @property
    def beta(self) -> Floats:
        return -ndtri(self.probability)

    def rows(self) -> list[list[str]]:
        """As text, under a header."""
        rows = [
            [f"{value:.6g}", f"{probability:.3e}", f"{beta:.3f}", f"{low:.3e} to {high:.3e}"]
            for value, probability, beta, (low, high) in zip(
                self.values, self.probability, self.beta, self.interval, strict=True
            )
        ]
        rows.insert(0, [labelled(self.over or "threshold", self.unit), "probability", "beta", "95 % within"])
        if any(self.governing):
            for row, text in zip(rows, ["governed by", *map(" or ".join, self.governing)], strict=True):
                row.append(text or "-")
        return rows

    def __str__(self) -> str:
        return "\n".join([*aligned(self.rows()), *_closing_lines(self)])

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain Python values."""
        arrays = {name: getattr(self, name).tolist() for name in ("values", "probability", "beta", "cov", "interval")}
        return {"over": self.over, **arrays, **_closing_fields(self)}


@dataclass(frozen=True, eq=False)
class Solution:
    """The `value` of `over`, or without one the threshold, that gives the target `probability`; and its 95 % interval.

    They are NaN where the status is "no-solution" or "several-solutions". `scan` has the rough probabilities across the
    range. `result` is the estimate at `measured_at`, next to the solution, with its design point and sensitivities.
    Of a problem with several limits, `governing` has the mode that governs there, or those that may.
    """

    value: float
    interval: tuple[float, float]
    probability: float
    scan: Curve = field(repr=False)
    measured_at: float = math.nan
    over: str | None = None
    calls: int = 0
    status: str = ""
    warnings: tuple[str, ...] = ()
    seed: int | None = None
    result: Result | None = field(default=None, repr=False)
    governing: tuple[str, ...] = ()
    unit: str = ""  # of the value

    @property
    def beta(self) -> float:
        return -float(ndtri(self.probability))

    def __str__(self) -> str:
        lines = [f"{'target':<12} P = {self.probability:.4g} (beta {self.beta:.4g})"]
        if math.isfinite(self.value):
            value, low, high = with_telling_digits(self.value, *self.interval)
            lines.append(f"{self.over or 'threshold':<12} {with_unit(value, self.unit)}")
            if self.interval[1] >= self.interval[0]:
                lines.append(f"{'95 % within':<12} {low} to {with_unit(high, self.unit)}")
            if self.governing:
                lines.append(f"{'governed by':<12} {in_words(self.governing)}")
        return "\n".join([*lines, *_closing_lines(self)])

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain Python values, without `scan` and `result`."""
        return {
            name: getattr(self, name) for name in ("over", "value", "interval", "probability", "beta")
        } | _closing_fields(self)


def with_telling_digits(value: float, low: float, high: float) -> list[str]:
    """Four digits, or as many as show two of the interval's width."""
    ratio = abs(value) / (high - low) if high > low else 1.0
    digits = int(np.clip(math.ceil(math.log10(max(ratio, 1))) + 2, 4, 12))
    return [f"{number:.{digits}g}" for number in (value, low, high)]


def labelled(name: str, unit: str | None) -> str:
    """As the head of a column or an axis."""
    return f"{name} [{unit}]" if unit else name


def curve_of(history: Steps, options: Mapping[str, Any], units: Mapping[str, str], **outcome: Any) -> Curve:
    """`options` are the question's, and `units` the problem's. `outcome` has calls, status, warnings and seed."""
    found = {step["value"]: step for step in history if step["step"] == "point"}
    steps = [found.get(value, {"value": value}) for value in options["values"]]
    governing = tuple(tuple(step.get("governing", ())) for step in steps)
    return _curve(steps, governing=governing if any(governing) else (), **_subject(options, units), **outcome)


def solution_of(history: Steps, options: Mapping[str, Any], units: Mapping[str, str], **outcome: Any) -> Solution:
    steps = sorted((step for step in history if step["step"] in ("scan", "solution")), key=lambda step: step["value"])
    found = next((step for step in steps if step["step"] == "solution"), {})
    value, low, high, measured_at = _numbers(found, "solution", "solution_low", "solution_high", "value")
    subject, governing = _subject(options, units), tuple(found.get("governing", ()))
    scan = _curve(steps, **subject)
    return Solution(value, (low, high), options["target"], scan, measured_at, governing=governing, **subject, **outcome)


def _subject(options: Mapping[str, Any], units: Mapping[str, str]) -> dict[str, Any]:
    """An input's mean and standard deviation have its unit."""
    name = (options["over"] or "").removesuffix(".mean").removesuffix(".std")
    return {"over": options["over"], "unit": units.get(name, "")}


def _curve(steps: Steps, **fields: Any) -> Curve:
    table = np.reshape([_numbers(step, "value", "probability", "cov", "low", "high") for step in steps], (-1, 5))
    return Curve(table[:, 0], table[:, 1], table[:, 2], table[:, 3:], **fields)


def _numbers(step: Mapping[str, Any], *names: str) -> list[float]:
    """A store has None for a number that is not finite."""
    return [math.nan if step.get(name) is None else float(step[name]) for name in names]


def _closing_fields(answer: Curve | Solution) -> dict[str, Any]:
    return {name: getattr(answer, name) for name in ("unit", "governing", "calls", "status", "warnings", "seed")}


def _closing_lines(answer: Curve | Solution) -> list[str]:
    status = answer.status if answer.seed is None else f"{answer.status}, seed {answer.seed}"
    lines = [("status", status), ("calls", str(answer.calls)), *(("warning", text) for text in answer.warnings)]
    return [f"{name:<12} {text}" for name, text in lines]
