"""The parts of a report on the model: its inputs, its limit state, and how it fails."""

from collections.abc import Mapping
from typing import Any

from rarehpc.model.portable import NO_FILE
from rarehpc.report.markup import Markup, note, table, tag
from rarehpc.results.answers import labelled
from rarehpc.results.failure_table import HEADER, failure_notes, failure_rows, number
from rarehpc.results.tables import name_cases
from rarehpc.results.view import StudyView
from rarehpc.store.layout import Manifest

_FIGURES = ("mean", "std", "low", "high")
_MOST_LISTED = 8
_FAILURE = (
    "The design value is the input's value at the most likely failure. Importance is its share in "
    "how unusual the inputs "
    "are at failure. The derivatives are of the probability, each with the other moment fixed, +- one standard error."
)
Details = Mapping[int, Mapping[str, Any]]


def inputs_section(details: Details) -> list[Markup]:
    """One table for all cases: an input that differs between them has a row for each of its forms."""
    forms: dict[str, dict[tuple[str, ...], list[int]]] = {}
    for case, one in details.items():
        for entry in one["inputs"]:
            cells = (entry["kind"], *(number(entry.get(name), ".5g") for name in _FIGURES))
            name = labelled(entry["name"], one.get("units", {}).get(entry["name"]))
            forms.setdefault(name, {}).setdefault(cells, []).append(case)
    rows = []
    for name, own in forms.items():
        for cells, cases in list(own.items())[:_MOST_LISTED]:
            rows.append([name if len(cases) == len(details) else f"{name}, {name_cases(cases)}", *cells])
        if len(own) > _MOST_LISTED:
            rows.append([name, f"and {len(own) - _MOST_LISTED} more forms", "", "", "", ""])
    if not rows:
        return []
    header = ["input", "distribution", "mean", "std", "5 %", "95 %"]
    dependence = _by_cases({case: " ".join(f"{line}." for line in one["dependence"]) for case, one in details.items()})
    texts = [f"{prefix}{text or 'No correlation or copula joins the inputs.'}" for prefix, text in dependence]
    return [table(header, rows, ["name", "label", "", "", "", ""]), *(tag("p", text) for text in texts)]


def limit_state_section(view: StudyView, manifest: Manifest, details: Details) -> list[Markup]:
    texts = {}
    for case in view.summary.index:
        record, one = manifest.cases[case], details.get(case, {})
        if one and (record.problem in (NO_FILE, "formula") or one["is_formula"]):
            texts[case] = one["limit_state"]
        elif record.problem == "formula":  # from a store that has no details
            texts[case] = "\n".join(
                f"{name} = {text}" for name, text in record.options.items() if name.startswith("formula")
            )
        elif record.problem != NO_FILE:
            called = f"\n\n{one['limit_state']}" if one.get("is_external") or one.get("limits") else ""
            texts[case] = manifest.sources.get(record.code, "").strip() + called
    systems = _by_cases({case: _system(one["system"], one.get("limits", [])) for case, one in details.items()})
    parts = [tag("p", f"{prefix}{text}") for prefix, text in systems or [("", _system(None, []))]]
    for prefix, text in _by_cases(texts):
        if prefix:
            parts.append(tag("p", prefix))
        parts.append(tag("pre", text))
    return parts if texts else []


def failure_table(one: Mapping[str, Any]) -> list[Markup]:
    rows = [[cell.replace("+-", "\N{PLUS-MINUS SIGN}") for cell in row] for row in failure_rows(one["failure"])]
    notes = failure_notes(one["failure"])
    if left := one["drivers"] - len(rows):
        notes.append(f"{left:,} less important inputs are left out.")
    return [table(HEADER, rows, ["name", "", "", "", "", ""]), *map(note, notes)]


def failure_explanation() -> Markup:
    return tag("p", _FAILURE.replace("+-", "\N{PLUS-MINUS SIGN}"))


def _system(rule: Any, limits: list[str]) -> str:
    if rule is None:
        return "Failure is g \N{LESS-THAN OR EQUAL TO} 0."
    part, one_is, all_are = ("limit", "is", "are") if limits else ("component", "has g", "have g")
    if isinstance(rule, list):
        cut_sets = [[limits[member] for member in cut] for cut in rule] if limits else rule
        which = f"all {part}s of any one of the cut sets {cut_sets} {all_are}"
    else:
        which = {"series": f"any {part} {one_is}", "parallel": f"all {part}s {all_are}"}.get(
            rule, f"at least {rule} {part}s {all_are}"
        )
    return f"The system fails when {which} \N{LESS-THAN OR EQUAL TO} 0."


def _by_cases(texts: Mapping[int, str]) -> list[tuple[str, str]]:
    """Each distinct text, after the cases that have it unless all do."""
    cases: dict[str, list[int]] = {}
    for case, text in texts.items():
        cases.setdefault(text, []).append(case)
    listed = [(f"{name_cases(own).capitalize()}: " if len(cases) > 1 else "", text) for text, own in cases.items()]
    if len(listed) > _MOST_LISTED:
        listed[_MOST_LISTED:] = [
            ("", f"The other cases have {len(listed) - _MOST_LISTED} more. Choose some with --cases.")
        ]
    return listed
