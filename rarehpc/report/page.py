"""One self-contained HTML page on a study."""

import base64
import datetime
from collections.abc import Sequence
from pathlib import Path

from rarehpc.report.answer import answer_section
from rarehpc.report.contents import Contents
from rarehpc.report.errors_and_warnings import errors_and_warnings_section
from rarehpc.report.figures import Section
from rarehpc.report.markup import Markup, note, page, tag
from rarehpc.report.model import failure_explanation, failure_table, inputs_section, limit_state_section
from rarehpc.report.provenance import provenance_section
from rarehpc.results.tables import count_doubts, name_cases
from rarehpc.results.view import StudyView
from rarehpc.store.layout import Manifest
from rarehpc.store.lock import current_holder


def report_page(contents: Contents, figures: Sequence[Section]) -> str:
    """A section with nothing to show is left out."""
    store, view, manifest = contents.store, contents.view, contents.manifest
    drawn = {figure.name: figure for figure in figures}
    later = {
        "inputs": ("Inputs", inputs_section(contents.details)),
        "limit-state": ("Limit state", limit_state_section(view, manifest, contents.details)),
        "failure": ("Design point and sensitivities", _failure(contents, drawn.pop("sensitivity", None))),
        **{name: (figure.title, _figure(figure)) for name, figure in drawn.items()},
        "failures": ("Failed repetitions and warnings", errors_and_warnings_section(view)),
        "origin": ("How the store was made", provenance_section(store, manifest)),
    }
    later = {key: section for key, section in later.items() if section[1]}
    name, answer = store.resolve().name, answer_section(view, contents.answers, contents.modes)
    return page(
        f"{name}: rarehpc report",
        tag("h1", name),
        tag("section", *_state(store, manifest, view), *answer, id="summary"),
        tag("nav", *(tag("a", title, href=f"#{key}") for key, (title, _) in later.items())),
        *(tag("section", tag("h2", title), *body, id=key) for key, (title, body) in later.items()),
    )


def _state(store: Path, manifest: Manifest, view: StudyView) -> list[Markup]:
    summary = view.summary
    done = int(summary["done"].sum())
    total = sum(manifest.cases[case].repetitions for case in summary.index)
    now = datetime.datetime.now(datetime.UTC)
    size = f"{len(summary):,} case{'s' * (len(summary) != 1)}, {done:,} of {total:,} repetitions done"
    if done == total == 1:
        size = "One run"
    alerts = []
    if len(summary) < len(manifest.cases):
        alerts.append(f"This report covers only {name_cases(summary.index)} of the store's {len(manifest.cases):,}.")
    if done < total or not total:
        state = "is still running" if current_holder(store) else "is not finished, and nothing is writing to it"
        caveat = " Quick repetitions finish first, so the figures may shift." if done else ""
        alerts.append(f"The study {state}.{caveat}")
    counts = count_doubts(summary).drop(columns="gave a warning").sum()
    if total > 1 and (doubts := [f"{count:,} {what}" for what, count in counts.items() if count]):
        alerts.append(f"Of the repetitions done, {' and '.join(doubts)}. See the failed repetitions below.")
    return [note(f"{size}, as of {now:%Y-%m-%d %H:%M} UTC."), *(tag("p", text, class_="alert") for text in alerts)]


def _failure(contents: Contents, figure: Section | None) -> list[Markup]:
    parts: list[Markup] = []
    for case in contents.featured:
        if contents.details[case]["failure"]:
            parts += [tag("h3", title) for title in [contents.title_of(case)] if title]
            parts += failure_table(contents.details[case])
            if figure and (name := f"sensitivity_case_{case}") in figure.images:
                parts.append(_image(figure, name))
    remarks = [note(contents.remark)] if contents.remark else []
    return [failure_explanation(), *remarks, *parts] if parts else []


def _figure(section: Section) -> list[Markup]:
    remarks = [note(section.remark)] if section.remark else []
    return [tag("p", section.explanation), *remarks, *(_image(section, name) for name in section.images)]


def _image(section: Section, name: str) -> Markup:
    source = f"data:image/svg+xml;base64,{base64.b64encode(section.images[name]['svg']).decode()}"
    caption = [tag("figcaption", section.captions[name])] if section.captions.get(name) else []
    return tag("figure", *caption, tag("img", src=source, alt=section.title), class_="wide" if section.is_wide else "")
