"""The opening of a report: the answer, and what to doubt about it."""

import math
from collections.abc import Mapping

import pandas as pd

from rarehpc.estimators.modes import Modes, in_words
from rarehpc.estimators.result import UNCHECKED, with_unit
from rarehpc.report.markup import MOST_CASES, Markup, length_notes, note, shortened, table, tag
from rarehpc.results.answers import Curve, Solution, with_telling_digits
from rarehpc.results.mode_table import mode_rows, which_governs
from rarehpc.results.tables import name_cases, tabulate
from rarehpc.results.view import StudyView

_UNWRAPPED_LETTERS = 16
_MOST_WARNINGS = 6
_LONGEST_WARNING = 600
_COLUMNS = {
    "std err": "std err is the standard error of the mean, and the interval is that of the mean too. "
    "Every repetition that has an estimate counts, converged or not.",
    "relRMSE": "relRMSE is the typical relative error of one repetition, and (95 %) a bootstrap interval of it.",
    "cost": "cost is that of one repetition, in finest-level solves.",
    "relEff": "relEff is how many times more plain Monte Carlo would cost for the same error.",
}
_MODES = (
    "A mode's probability is that its limit fails, whatever the others do. Its share is the part of the system's "
    "failures in which it fails; several modes may fail at once. A mode with too few failures has only bounds."
)
_PREDICTED = "This is a surrogate's prediction from earlier solves, and no solve has checked it."


def answer_section(
    view: StudyView, answers: Mapping[int, Curve | Solution], modes: Mapping[int, Modes]
) -> list[Markup]:
    plain, warnings = view.plain, _warnings(view)
    if len(view.summary) == len(plain) == 1 and plain["mean"].notna().all():
        statistics = _table(plain) if plain["done"].max() > 1 else []
        governing = modes.get(plain.index[0], Modes()).governing
        return [*_headline(plain.iloc[0], governing), *warnings, *statistics, *_modes(modes, names_cases=False)]
    parts = [*_table(plain), *_modes(modes, names_cases=True)] if len(plain) or not answers else []
    for case, answer in answers.items():
        if len(view.summary) > 1:
            parts.append(tag("h3", f"Case {case}: {view.describe(case)}"))
        parts += _curve(answer) if isinstance(answer, Curve) else _solution(answer)
        if answer.status == UNCHECKED:
            parts.append(tag("p", _PREDICTED))
    return [*warnings, *parts] if view.warnings() else [*parts, *warnings]


def _headline(row: pd.Series, governing: list[str]) -> list[Markup]:
    low, high = row["interval_low"], row["interval_high"]
    facts = [("probability of failure", f"{row['mean']:.3e}"), ("reliability index beta", f"{row['beta_of_mean']:.3f}")]
    if not row["mean"] > 0:
        facts = [("probability of failure", f"below {high:.2e}" if high > 0 else "no failure found")]
    elif high >= low:
        facts.append(("95 % interval", f"{low:.3e} to {high:.3e}"))
    if governing:
        facts.append(("governed by", " or ".join(governing)))
    if row["unchecked"] == row["done"] - row["errors"]:
        return [_facts([*facts, ("status", UNCHECKED)]), tag("p", _PREDICTED)]
    runs = "one run" if row["done"] == 1 else f"the mean of {row['done']:,} runs, each"
    text = f"From {runs} of {row['method']} with {row['cost']:,.0f} solves on the finest level."
    if row["reference"] >= 0:
        text += f" The reference is {row['reference']:.3e}."
    caveat = (
        "The interval covers sampling, not errors of the model or its inputs."
        if high >= low
        else "This method has no error bar."
    )
    return [_facts(facts), tag("p", f"{text} {caveat}")]


def _facts(facts: list[tuple[str, str]]) -> Markup:
    return tag("dl", *(tag("div", tag("dt", name), tag("dd", text)) for name, text in facts), class_="facts")


def _table(rows: pd.DataFrame) -> list[Markup]:
    summary = tabulate(rows)
    if not summary.rows:
        return [tag("p", summary.title)]
    kinds = [""] * len(summary.header)
    for column in range(1, 1 + summary.labels):
        kinds[column] = "label" if any(len(row[column]) > _UNWRAPPED_LETTERS for row in summary.rows) else "words"
    columns = " ".join(text for name, text in _COLUMNS.items() if name in summary.header)
    notes = [*length_notes(len(summary.rows)), *map(note, [*summary.notes, columns])]
    # All options are listed at the end of the page, and a formula's stand under its inputs.
    return [tag("p", summary.short_title), table(summary.header, summary.rows[:MOST_CASES], kinds), *notes]


def _modes(modes: Mapping[int, Modes], names_cases: bool) -> list[Markup]:
    if not modes:
        return []
    header, *rows = mode_rows(modes, names_cases)
    kinds = ["name" if name == "mode" else "" for name in header]
    return [
        tag("h3", "Failure modes"),
        table(header, rows[:MOST_CASES], kinds),
        *length_notes(len(rows)),
        *(tag("p", text) for text in which_governs(modes)),
        note(_MODES),
    ]


def _curve(curve: Curve) -> list[Markup]:
    header, *rows = curve.rows()
    event = "failure" if curve.over else "g \N{LESS-THAN OR EQUAL TO} threshold"
    text = f"The probability of {event}, from {curve.calls:,} solves in all."
    return [tag("p", text), table(header, rows, [""] * len(header))]


def _solution(found: Solution) -> list[Markup]:
    name, target = found.over or "threshold", ("target", f"beta {found.beta:.4g}, P = {found.probability:.3e}")
    if math.isnan(found.value):
        return [_facts([(name, "several values" if found.status == "several-solutions" else "no value"), target])]
    value, low, high = with_telling_digits(found.value, *found.interval)
    facts = [(name, with_unit(value, found.unit))]
    if found.interval[1] >= found.interval[0]:
        facts.append(("95 % interval", f"{low} to {with_unit(high, found.unit)}"))
    text = f"From {found.calls:,} solves."
    if found.governing:
        text += f" Failure is governed by {in_words(found.governing)}."
    return [_facts([*facts, target]), tag("p", text)]


def _warnings(view: StudyView) -> list[Markup]:
    """The most frequent ones."""
    data, cases = view.data, view.warnings()
    if not cases:
        return [note("No run gave a warning.")] if data["done"].values.any() else []
    alerts, total = [], int(data["done"].values.sum())
    for text, own in list(cases.items())[:_MOST_WARNINGS]:
        title = "Warning"
        if len(view.summary) > 1 and total > 1:
            title += f", {name_cases(own)}"
        if len(own) > len(set(own)):
            title += f", {len(own):,} runs"
        alerts.append(tag("p", tag("strong", f"{title}: "), shortened(text, _LONGEST_WARNING), class_="alert"))
    if len(cases) > _MOST_WARNINGS:
        alerts.append(note(f"{len(cases) - _MOST_WARNINGS:,} more are listed further down."))
    return alerts
