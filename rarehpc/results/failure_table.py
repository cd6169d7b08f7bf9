"""Each input's part in failure, as rows of text."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from rarehpc.estimators.result import Result, with_unit
from rarehpc.results.columns import aligned

HEADER = ["input", "importance", "design value", "over its mean", "dP/d(mean)", "dP/d(std)"]
_MOST_INPUTS = 30
Failure = Sequence[Mapping[str, Any]]


def failure_of(result: Result) -> list[dict[str, Any]]:
    """For the most important inputs: name, importance, design value, unit, and the entries of `sensitivity`."""
    design, sensitivity = result.design_point or {}, result.sensitivity or {}
    return [
        {"name": name, "importance": share, "design": design.get(name), "unit": result.units.get(name)}
        | sensitivity.get(name, {})
        for name, share in list((result.importance or {}).items())[:_MOST_INPUTS]
    ]


def failure_rows(failure: Failure) -> list[list[str]]:
    return [
        [
            entry["name"],
            f"{100 * entry['importance']:.1f} %",
            "-" if entry.get("design") is None else with_unit(f"{entry['design']:.4g}", entry.get("unit")),
            number(entry.get("design_ratio"), ".3f"),
            *(_with_error(entry.get(moment), entry.get(f"{moment}_error")) for moment in ("mean", "std")),
        ]
        for entry in failure
    ]


def failure_notes(failure: Failure) -> list[str]:
    names: dict[str, list[str]] = {}
    for entry in failure:
        if "reason" in entry:
            names.setdefault(entry["reason"], []).append(entry["name"])
    return [f"{', '.join(listed)}: {reason}" for reason, listed in names.items()]


def failure_as_text(failure: Failure) -> str:
    if not failure:
        return "The run found no failure, so it has no sensitivities."
    return "\n".join([*aligned([HEADER, *failure_rows(failure)], left=1), *failure_notes(failure)])


def number(value: float | None, form: str) -> str:
    return "-" if value is None or math.isnan(value) else format(value, form)


def _with_error(value: float | None, error: float | None) -> str:
    if value is None or error is None or not math.isfinite(error):
        return number(value, ".2e")
    return f"{value:.2e} +- {error:.1e}"
