"""A summary as text for people, and as CSV."""

import math
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from rarehpc.estimators.methods import METHODS, QUESTIONS
from rarehpc.results.columns import aligned
from rarehpc.store.layout import STATISTICS

_TITLE_WIDTH = 100
_WIDEST_LABEL = 40
_WIDEST_NUMBER = 11
_LISTED_RANGES = 8
_NOTED_CASES = 20


@dataclass(frozen=True)
class Table:
    title: str  # the labels that all cases share
    short_title: str  # without a formula and its inputs
    header: list[str]
    rows: list[list[str]]
    labels: int  # the columns after the first that tell the cases apart
    doubts: list[str]  # on repetitions that failed or warned
    notes: list[str]  # on how to read the figures


def split_labels(summary: pd.DataFrame) -> tuple[list[str], list[str]]:
    """The names of the labels that all cases share, and of those that tell them apart."""
    names = [name for name in summary.columns if name not in (*STATISTICS, "reference")]
    shared = [name for name in names if summary[name].nunique(dropna=False) == 1]
    return shared, [name for name in names if name not in shared]


def is_of_method(name: str, summary: pd.DataFrame) -> bool:
    """Whether a label says how the probability is estimated, and not which one."""
    known = METHODS | QUESTIONS
    options = {
        option
        for method in summary["method"].unique()
        if method in known
        for option in known[method].options.model_fields
    }
    if f"method_{name}" in summary:  # the problem has taken that name
        return False
    return name in ("method", "estimate_seed", "known_solves") or name.removeprefix("method_") in options


def printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def label(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.10g}"
    text = printable(str(value))
    half = _WIDEST_LABEL // 2  # both ends stay, since long paths differ at the end
    return text if len(text) <= _WIDEST_LABEL else f"{text[: half - 3]}...{text[-half:]}"


def list_cases(cases: Iterable[int]) -> str:
    """As in "0-3, 7"."""
    ranges: list[list[int]] = []
    for case in sorted(set(cases)):
        if ranges and ranges[-1][-1] == case - 1:
            ranges[-1].append(case)
        else:
            ranges.append([case])
    listed = ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in ranges[:_LISTED_RANGES])
    others = sum(map(len, ranges[_LISTED_RANGES:]))
    return f"{listed} and {others} more" if others else listed


def name_cases(cases: Iterable[int]) -> str:
    numbers = set(cases)
    return f"case{'s' if len(numbers) > 1 else ''} {list_cases(numbers)}"


def describe_labels(row: Any, names: list[str]) -> str:
    pairs = [(name, label(row[name])) for name in names]
    return ", ".join(text if name in ("problem", "method") else f"{name} = {text}" for name, text in pairs if text)


def tabulate(summary: pd.DataFrame) -> Table:
    """Without the columns that no case has a figure for. Single runs have none on how repetitions scatter."""
    shared, varying = split_labels(summary)
    if summary.empty:
        return Table("The store has no cases yet.", "", ["case"], [], 0, [], [])
    is_repeated = summary["done"].max() > 1
    figures = [(_of_repetitions if is_repeated else _of_one_run)(row) for _, row in summary.iterrows()]
    names = [name for name in figures[0] if any(row[name] != "-" for row in figures)]
    rows = [
        [str(case), *(label(row[name]) for name in varying), *(own[name] for name in names)]
        for (case, row), own in zip(summary.iterrows(), figures, strict=True)
    ]
    shared = [name for name in shared if not name.startswith(("solver_outputs_", "units_"))]
    short = [name for name in shared if name != "formula" and not name.startswith(("inputs_", "limits_", "solver_"))]
    titles = describe_labels(summary.iloc[0], shared), describe_labels(summary.iloc[0], short)
    header = ["case", *varying, *names]
    notes = [*unchecked_notes(summary), *(_notes(summary) if is_repeated else [])]
    return Table(*titles, header, rows, len(varying), _doubts(summary), notes)


def unchecked_notes(summary: pd.DataFrame) -> list[str]:
    has_checked = summary["done"] > summary["unchecked"] + summary["errors"]
    texts = {
        "Only predicted, and checked by no solve: {}.": ~has_checked,
        "Repetitions that no solve has checked are left out: {}.": has_checked,
    }
    found = {text: summary.index[holds & (summary["unchecked"] > 0)] for text, holds in texts.items()}
    return [text.format(name_cases(cases)) for text, cases in found.items() if len(cases)]


def _of_one_run(row: Any) -> dict[str, str]:
    return {
        "probability": _number(row["mean"], ".3e") if row["done"] else "not done",
        **_index_and_interval(row),
        "reference": _number(row["reference"], ".3e"),
        "error": _number(row["bias"], "+.1%"),
        "cost": _size(row["cost"]),
    }


def _of_repetitions(row: Any) -> dict[str, str]:
    ends = (_number(row[name], ".3f") for name in ("relRMSE_low", "relRMSE_high"))
    return {
        "done": str(row["done"]),
        "mean": _number(row["mean"], ".3e"),
        "std err": _number(row["std_error"], ".1e"),
        **_index_and_interval(row),
        "reference": _number(row["reference"], ".3e"),
        "bias": _number(row["bias"], "+.1%"),
        "relRMSE": _number(row["relRMSE"], ".3f"),
        "(95 %)": "-".join(ends) if row["relRMSE_low"] >= 0 else "-",
        "cost": _size(row["cost"]),
        "relEff": _size(row["relEff"]),
    }


def _index_and_interval(row: Any) -> dict[str, str]:
    low, high = row["interval_low"], row["interval_high"]
    # A problem's own option may be called beta too.
    return {
        "beta of P" if "beta" in row else "beta": _number(row["beta_of_mean"], ".3f") if row["mean"] > 0 else "-",
        "95 % within": f"{low:.2e} to {high:.2e}" if high >= low else "-",
    }


def _size(value: float) -> str:
    return _number(value, ",.0f" if value >= 100 else ".3g")


def count_doubts(summary: pd.DataFrame) -> pd.DataFrame:
    """For the cases that have any, the repetitions that failed or warned."""
    unconverged = summary["done"] - summary["converged"] - summary["errors"] - summary["unchecked"]
    counts = pd.DataFrame(
        {"ended in an error": summary["errors"], "did not converge": unconverged, "gave a warning": summary["warned"]}
    )
    return counts[counts.any(axis=1)]


def _doubts(summary: pd.DataFrame) -> list[str]:
    counts = count_doubts(summary)
    groups = [[case] for case in counts.index[:_NOTED_CASES]] + [list(counts.index[_NOTED_CASES:])]
    lines = []
    for cases in filter(None, groups):
        what = ", ".join(f"{count} {what}" for what, count in counts.loc[cases].sum().items() if count)
        lines.append(f"{name_cases(cases).capitalize()}: of {summary['done'][cases].sum()} repetitions, {what}.")
    return [*lines, "`rarehpc report` lists why. Every repetition that has an estimate is counted."] if lines else []


def _notes(summary: pd.DataFrame) -> list[str]:
    notes = []
    if summary["reference"].isna().any():
        notes.append("Without a reference, relRMSE and relEff use the spread about the mean, and show no bias.")
    if (summary["reference"] == 0).any():
        notes.append("A reference of 0 leaves relative errors undefined.")
    return notes


def as_text(summary: pd.DataFrame, doubts: list[str] | None = None) -> str:
    """`doubts` stand in for the counts of the repetitions that failed or warned."""
    table = tabulate(summary)
    lines = aligned([table.header, *table.rows])
    return "\n".join(
        filter(None, [textwrap.fill(table.title, _TITLE_WIDTH), *lines, *(doubts or table.doubts), *table.notes])
    )


def as_csv_text(table: pd.DataFrame, header: bool = True, index: bool = True) -> str:
    """With no name or text that a spreadsheet would take for a formula."""
    safe = table.rename(columns=_defused)
    for place, kind in enumerate(safe.dtypes):
        if not pd.api.types.is_numeric_dtype(kind):
            safe.isetitem(place, safe.iloc[:, place].map(_defused))
    return str(safe.to_csv(header=header, index=index, lineterminator="\n"))


def _defused(value: Any) -> Any:
    """A spreadsheet runs a text that starts like a formula, unless a quote comes first."""
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r\n")) else value


def _number(value: float, form: str) -> str:
    text = "-" if math.isnan(value) else format(value, form)
    return text if len(text) <= _WIDEST_NUMBER else f"{value:.1e}"
