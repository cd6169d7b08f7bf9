"""The part of a report on failed repetitions and warnings."""

import numpy as np
import pandas as pd

from rarehpc.estimators.result import UNCHECKED
from rarehpc.report.markup import MOST_CASES, Markup, length_notes, note, shortened, table, tag
from rarehpc.results.tables import count_doubts, list_cases
from rarehpc.results.view import StudyView

_MOST_MESSAGES = 15
_LONGEST_MESSAGE = 600


def errors_and_warnings_section(view: StudyView) -> list[Markup]:
    data = view.data
    done, status, warnings = (data[name].values for name in ("done", "status", "warnings"))
    places, numbers = np.nonzero(done & ((status != "converged") | (warnings != "")))
    if not len(places) or (done.size == 1 and status[0, 0] != "error"):  # the page opens with those of a single run
        return []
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
        "Did not converge": others[~others["status"].isin(["converged", UNCHECKED])],
        "Only predicted": others[others["status"] == UNCHECKED],
        "Converged, with a warning": others[others["status"] == "converged"],
    }
    parts = [part for title, group in groups.items() if len(group) for part in (tag("h3", title), *_messages(group))]
    return [*parts, *_counts_by_case(view)]


def _counts_by_case(view: StudyView) -> list[Markup]:
    counts = count_doubts(view.summary)
    if counts.empty:
        return []
    rows = [
        [str(case), view.describe(case), *(f"{count:,}" for count in (view.summary["done"][case], *row))]
        for case, row in counts.iloc[:MOST_CASES].iterrows()
    ]
    return [
        tag("h3", "By case"),
        table(["case", "setting", "done", *counts], rows, ["", "prose", "", "", "", ""]),
        *length_notes(len(counts)),
    ]


def _messages(rows: pd.DataFrame) -> list[Markup]:
    groups = rows.groupby(["status", "message"], sort=False)
    counts = groups.size().sort_values(ascending=False, kind="stable")
    lines = []
    for (status, message), count in counts.iloc[:_MOST_MESSAGES].items():
        group = groups.get_group((status, message))
        first = "case {case}, repetition {repetition}".format(**group.iloc[0])
        text = shortened(message, _LONGEST_MESSAGE)
        lines.append([f"{count:,}", status, list_cases(group["case"]), first, text])
    header = ["repetitions", "status", "cases", "first in", "message"]
    rest = counts.iloc[_MOST_MESSAGES:]
    more = f"{len(rest):,} rarer messages, given {rest.sum():,} times, are left out. The store's warnings hold all."
    listed = table(header, lines, ["", "words", "words", "words", "prose"])
    return [listed, note(more)] if len(rest) else [listed]
