"""One self-contained HTML page on a study."""

import base64
import datetime
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rarehpc.report.figures import Section
from rarehpc.report.markup import Markup, note, page, table, tag
from rarehpc.results.tables import count_doubts, list_cases, name_cases, tabulate
from rarehpc.results.view import StudyView
from rarehpc.store.layout import Manifest, read_manifest
from rarehpc.store.lock import current_holder

_MOST_CASES = 1000
_ROWS_IN_VIEW = 24
_UNWRAPPED_LETTERS = 16
_MOST_MESSAGES = 15
_LONGEST_MESSAGE = 600
_COLUMNS = (
    "std err is the standard error of the mean. bias and relRMSE are relative to the reference, and (95 %) is a "
    "bootstrap interval of relRMSE. cost is the mean per repetition, in finest-level solves. relEff is how many "
    "times more plain Monte Carlo would cost for the same error. Every repetition that has an estimate counts, "
    "converged or not."
)


def report_page(store: Path, view: StudyView, figures: Sequence[Section]) -> str:
    manifest = read_manifest(store)  # after the view, so it knows all of the view's cases
    sections = {
        "summary": ("Summary", _summary(view)),
        **{figure.name: (figure.title, _figure(figure)) for figure in figures},
        "failures": ("Failed repetitions and warnings", _trouble(view)),
        "origin": ("How the store was made", _origin(store, manifest)),
    }
    name = store.resolve().name
    return page(
        f"{name}: rarehpc report",
        tag("h1", name),
        *_state(store, manifest, view),
        tag("nav", *(tag("a", title, href=f"#{key}") for key, (title, _) in sections.items())),
        *(tag("section", tag("h2", title), *body, id=key) for key, (title, body) in sections.items()),
    )


def _state(store: Path, manifest: Manifest, view: StudyView) -> list[Markup]:
    summary = view.summary
    done = int(summary["done"].sum())
    total = sum(manifest.cases[case].repetitions for case in summary.index)
    now = datetime.datetime.now(datetime.UTC)
    size = f"{len(summary):,} case{'s' * (len(summary) != 1)}, {done:,} of {total:,} repetitions done"
    alerts = []
    if len(summary) < len(manifest.cases):
        alerts.append(f"This report covers only {name_cases(summary.index)} of the store's {len(manifest.cases):,}.")
    if done < total or not total:
        state = "is still running" if current_holder(store) else "is not finished, and nothing is writing to it"
        alerts.append(f"The study {state}." + " Quick repetitions finish first, so the figures may shift." * bool(done))
    counts = count_doubts(summary).drop(columns="gave a warning").sum()
    if doubts := [f"{count:,} {what}" for what, count in counts.items() if count]:
        alerts.append(f"Of the repetitions done, {' and '.join(doubts)}. See the failed repetitions below.")
    return [tag("p", f"{size}, as of {now:%Y-%m-%d %H:%M} UTC."), *(tag("p", text, class_="alert") for text in alerts)]


def _summary(view: StudyView) -> list[Markup]:
    summary = tabulate(view.summary)
    if not summary.rows:
        return [tag("p", summary.title)]
    kinds = [""] * len(summary.header)
    for column in range(1, summary.header.index("done")):
        kinds[column] = "label" if any(len(row[column]) > _UNWRAPPED_LETTERS for row in summary.rows) else "words"
    notes = [*_length_notes(len(summary.rows)), *map(note, [*summary.notes, _COLUMNS])]
    shared = [tag("p", f"All cases: {summary.title}")] * bool(summary.title)
    return [*shared, table(summary.header, summary.rows[:_MOST_CASES], kinds), *notes]


def _length_notes(cases: int) -> list[Markup]:
    """Some browsers hide their scroll bars."""
    cut = f" It ends after {_MOST_CASES:,}; rarehpc summary --csv gives all." * (cases > _MOST_CASES)
    return [note(f"Scroll within the table for more cases.{cut}")] * (cases > _ROWS_IN_VIEW)


def _figure(section: Section) -> list[Markup]:
    sources = [f"data:image/svg+xml;base64,{base64.b64encode(one['svg']).decode()}" for one in section.images.values()]
    return [
        *[tag("p", section.explanation)] * bool(sources),
        *[note(section.remark)] * bool(section.remark),
        *(tag("img", src=source, alt=section.title) for source in sources),
    ]


def _trouble(view: StudyView) -> list[Markup]:
    data = view.data
    done, status, warnings = (data[name].values for name in ("done", "status", "warnings"))
    places, numbers = np.nonzero(done & ((status != "converged") | (warnings != "")))
    if not len(places):
        return [tag("p", "None." if done.any() else "No repetition has finished yet.")]
    rows = pd.DataFrame(
        {
            "case": data["case"].values[places],
            "repetition": data["repetition"].values[numbers],
            "status": status[places, numbers],
            "message": warnings[places, numbers],
        }
    )
    # An error's text may have several lines. Otherwise each line is a warning of its own.
    errors, others = rows[rows["status"] == "error"], rows[rows["status"] != "error"]
    others = others.assign(message=others["message"].str.split("\n")).explode("message")
    groups = {
        "Ended in an error": errors,
        "Did not converge": others[others["status"] != "converged"],
        "Converged, with a warning": others[others["status"] == "converged"],
    }
    parts = [part for title, group in groups.items() if len(group) for part in (tag("h3", title), *_messages(group))]
    return [*parts, tag("h3", "By case"), *_counts_by_case(view)]


def _counts_by_case(view: StudyView) -> list[Markup]:
    counts = count_doubts(view.summary)
    rows = [
        [str(case), view.describe(case), *(f"{count:,}" for count in (view.summary["done"][case], *row))]
        for case, row in counts.iloc[:_MOST_CASES].iterrows()
    ]
    return [
        table(["case", "setting", "done", *counts], rows, ["", "prose", "", "", "", ""]),
        *_length_notes(len(counts)),
    ]


def _messages(rows: pd.DataFrame) -> list[Markup]:
    groups = rows.groupby(["status", "message"], sort=False)
    counts = groups.size().sort_values(ascending=False, kind="stable")
    lines = []
    for (status, message), count in counts.iloc[:_MOST_MESSAGES].items():
        group = groups.get_group((status, message))
        first = "case {case}, repetition {repetition}".format(**group.iloc[0])
        text = message[:_LONGEST_MESSAGE] + " ..." * (len(message) > _LONGEST_MESSAGE)
        lines.append([f"{count:,}", status, list_cases(group["case"]), first, text])
    header = ["repetitions", "status", "cases", "first in", "message"]
    rest = counts.iloc[_MOST_MESSAGES:]
    more = f"{len(rest):,} rarer messages, given {rest.sum():,} times, are left out. The store's warnings hold all."
    return [table(header, lines, ["", "words", "words", "words", "prose"]), *[note(more)] * bool(len(rest))]


def _origin(store: Path, manifest: Manifest) -> list[Markup]:
    parts = [tag("p", f"Store {store.resolve()}, seed {manifest.seed}.")]
    if not manifest.runs:
        return [*parts, tag("p", "No run has started.")]
    jobs = list(dict.fromkeys(run["job"] for run in manifest.runs))
    rows = [[run["started"], run["host"], str(jobs.index(run["job"]) + 1), _details(run)] for run in manifest.runs]
    parts.append(table(["run started", "host", "job", "changes and versions"], rows, ["words", "words", "", "prose"]))
    for number, text in enumerate(jobs, 1):
        parts.append(_listing(f"Job {number}", text, is_open=text == manifest.runs[-1]["job"]))
    for digest, problem in {case.code: case.problem for case in manifest.cases}.items():
        parts.append(_listing(f"Source of the problem {problem}", manifest.sources.get(digest, "")))
    options = [
        f"{number}: {case.problem}, {case.method}, {json.dumps(case.options, ensure_ascii=False)}"
        for number, case in enumerate(manifest.cases[:_MOST_CASES])
    ]
    which = f"the first {_MOST_CASES:,} cases" if len(options) < len(manifest.cases) else "each case"
    return [*parts, _listing(f"Options of {which}, defaults included", "\n".join(options))]


def _details(run: dict[str, Any]) -> str:
    versions = ", ".join(f"{name} {version}" for name, version in run["versions"].items())
    changes = f"Set {run['overrides']}. " * bool(run["overrides"])
    return changes + "Edits to the problem were accepted. " * run["accepted_edits"] + versions


def _listing(title: str, text: str, is_open: bool = False) -> Markup:
    return tag("details", tag("summary", title), tag("pre", text), open="open" * is_open)
