"""A summary as text for people, and as CSV."""

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from rarehpc.results.layout import STATISTICS

_WIDEST_LABEL = 40


@dataclass(frozen=True)
class Table:
    title: str  # the labels that all cases share
    header: list[str]
    rows: list[list[str]]
    notes: list[str]


def split_labels(summary: pd.DataFrame) -> tuple[list[str], list[str]]:
    """The names of the labels that all cases share, and of those that tell them apart."""
    names = [name for name in summary.columns if name not in (*STATISTICS, "reference")]
    shared = [name for name in names if summary[name].nunique(dropna=False) == 1]
    return shared, [name for name in names if name not in shared]


def label(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.10g}"
    text = "".join(letter if letter.isprintable() else " " for letter in str(value))
    return text if len(text) <= _WIDEST_LABEL else f"{text[: _WIDEST_LABEL - 3]}..."


def describe_labels(row: Any, names: list[str]) -> str:
    pairs = [(name, label(row[name])) for name in names]
    return ", ".join(text if name in ("problem", "method") else f"{name} = {text}" for name, text in pairs if text)


def tabulate(summary: pd.DataFrame) -> Table:
    shared, varying = split_labels(summary)
    header = [
        "case",
        *varying,
        "done",
        "mean",
        "std err",
        "reference",
        "bias",
        "relRMSE",
        "(95 %)",
        "cost",
        "relEff",
    ]
    rows, notes = [], []
    for case, row in summary.iterrows():
        ends = f"{row['relRMSE_low']:.2g}-{row['relRMSE_high']:.2g}" if row["relRMSE_low"] >= 0 else "-"
        figures = [
            ("mean", ".3e"),
            ("std_error", ".1e"),
            ("reference", ".3e"),
            ("bias", "+.1%"),
            ("relRMSE", ".3f"),
        ]
        rows.append([str(case), *(label(row[name]) for name in varying), str(row["done"])])
        rows[-1] += [*(_number(row[name], form) for name, form in figures), ends]
        rows[-1] += [
            _number(row["cost"], ",.0f"),
            _number(row["relEff"], ",.0f" if row["relEff"] >= 100 else ".3g"),
        ]
        unconverged = row["done"] - row["converged"] - row["errors"]
        counts = {
            "ended in an error": row["errors"],
            "did not converge": unconverged,
            "gave a warning": row["warned"],
        }
        if doubts := [f"{count} {what}" for what, count in counts.items() if count]:
            notes.append(f"Case {case}: of {row['done']} repetitions, {', '.join(doubts)}.")
    if notes:
        notes.append("The store's `warnings` say why. Every repetition that has an estimate is counted.")
    if summary["reference"].isna().any():
        notes.append("Without a reference, relRMSE and relEff use the spread about the mean, and show no bias.")
    return Table(
        describe_labels(summary.iloc[0], shared) if rows else "The store has no cases yet.",
        header,
        rows,
        notes,
    )


def as_text(summary: pd.DataFrame) -> str:
    table = tabulate(summary)
    widths = [max(map(len, column)) for column in zip(table.header, *table.rows, strict=True)]
    lines = ["  ".join(map(str.rjust, cells, widths)) for cells in [table.header, *table.rows]]
    return "\n".join(filter(None, [table.title, *lines, *table.notes]))


def as_csv_text(summary: pd.DataFrame) -> str:
    return str(summary.map(_defused).to_csv(lineterminator="\n"))


def _defused(value: Any) -> Any:
    """A spreadsheet runs a text that starts like a formula, unless a quote comes first."""
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r\n")) else value


def _number(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form)
