"""A store's summary for a terminal."""

from pathlib import Path

from rarehpc.results.columns import aligned
from rarehpc.results.mode_table import mode_rows, which_governs
from rarehpc.results.stored_study import StoredStudy
from rarehpc.results.tables import as_text, name_cases, printable
from rarehpc.results.view import StudyView

_MOST_WARNINGS = 10


def summary_text(store: Path) -> str:
    study = StoredStudy(store)
    view, answers = study.view, study.answers
    plain, parts = view.summary.drop(index=list(answers)), []
    if len(plain) or not answers:
        are_single = len(plain) > 0 and plain["done"].max() == 1
        parts.append(as_text(plain, _warnings(view, set(plain.index)) if are_single else None))
    if study.modes:
        rows = mode_rows(study.modes, names_cases=len(view.summary) > 1)
        lines = aligned(rows, left=1 + rows[0].index("mode"))
        parts.append("\n".join([*map(str.rstrip, lines), *which_governs(study.modes)]))
    for case, answer in answers.items():
        done = view.summary["done"][case]
        mean = f", mean of {done} repetitions" if done > 1 else ""
        parts.append(f"Case {case}: {view.describe(case)}{mean}\n{answer}")
    return "\n\n".join(parts)


def _warnings(view: StudyView, cases: set[int]) -> list[str]:
    lines = [
        f"Warning, {name_cases(cases.intersection(own))}: {printable(text)}"
        for text, own in view.warnings().items()
        if cases.intersection(own)
    ]
    return lines if len(lines) <= _MOST_WARNINGS else [*lines[:_MOST_WARNINGS], "`rarehpc report` lists more."]
