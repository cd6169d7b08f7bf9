"""The figures of a report, in its order."""

import contextlib
import io
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from types import SimpleNamespace

import numpy as np
from matplotlib import pyplot, style
from matplotlib.axes import Axes

from rarehpc.plots.answers import curve, solution, sweep
from rarehpc.plots.cases import calls_per_level, coverage, distributions
from rarehpc.plots.diagnostics import course, predictions, sensitivity
from rarehpc.plots.drawing import spread_evenly
from rarehpc.plots.paths import MOST_PATHS, cases_with_path, path
from rarehpc.plots.sweeps import cost_vs_error, estimate_vs_samples
from rarehpc.report.contents import Contents
from rarehpc.results.answers import Curve
from rarehpc.results.tables import name_cases
from rarehpc.results.view import NothingToPlot, StudyView

# In SVG, text stays text, so the browser can show letters that matplotlib's font lacks.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "rarehpc", "pdf.fonttype": 42, "savefig.dpi": 200}
_MOST_SWEEPS, _MOST_ANSWERS = 4, 12
_FEWEST_FOR_COVERAGE = 5  # repetitions
_OF_RUNS: dict[Callable[..., Axes], tuple[str, str]] = {
    sensitivity: ("Sensitivities", ""),
    course: (
        "How the estimate settled",
        "The estimate as the solves came in. Early ones are rough and only steer the search: the answer rests on the "
        "last samples.",
    ),
    predictions: (
        "Predicted against solved values",
        "The run learnt a regression of g. Each point was predicted first and solved afterwards, so it is a fair test. "
        "The interval allows for errors like these.",
    ),
}
_OF_METHODS: dict[Callable[..., Axes], tuple[str, str]] = {
    estimate_vs_samples: (
        "Estimate against sample size",
        "With more samples, the mean should approach the reference and the spread should shrink.",
    ),
    cost_vs_error: ("Cost against error", "Lower left is better: a smaller error for fewer solves."),
    distributions: (
        "Distribution of the estimates",
        "A mean far from the median shows that a few repetitions carry it, and that most single runs are off.",
    ),
    calls_per_level: ("Calls per level", "A multilevel method saves cost by making most calls on coarse levels."),
    path: (
        "Tempering and bridging path",
        "Tempering lowers the smoothing width, and subset simulation the threshold, until the samples fail. "
        "Bridging moves them to the next finer level. For enkf and cbree, the plot shows what steers their updates.",
    ),
    coverage: (
        "Coverage of the intervals",
        "Each run reports its own 95 % interval. Where clearly fewer than 95 % hold the truth, do not trust them.",
    ),
}


@dataclass
class Section:
    name: str
    title: str
    explanation: str
    is_wide: bool = False
    images: dict[str, dict[str, bytes]] = field(default_factory=dict)  # by name, then by format
    captions: dict[str, str] = field(default_factory=dict)
    remark: str = ""  # on what is not shown

    def add(self, name: str, draw: Callable[[], Axes], formats: Sequence[str], caption: str = "") -> None:
        with contextlib.suppress(NothingToPlot):
            self.images[name], self.captions[name] = _render(draw(), formats), caption


def draw_sections(contents: Contents, formats: Sequence[str]) -> list[Section]:
    """Those that have something to show."""
    with style.context(["default", _STYLE]):  # a user's settings, such as TeX, must not break the report
        sections = [*_of_answers(contents, formats), *_of_runs(contents, formats), *_of_methods(contents.view, formats)]
    return [section for section in sections if section.images]


def _of_answers(contents: Contents, formats: Sequence[str]) -> list[Section]:
    view = contents.view
    swept = Section("sweep", "Probability against what was swept", "Each point is a case.")
    for name in view.swept_in_problem[:_MOST_SWEEPS] if len(view.plain) else ():
        swept.add(f"sweep_{name}", partial(sweep, view.without_questions, over=name), formats)
    asked = Section("curves", "Probability across the range", "All points of one plot come from one set of solves.")
    for case in spread_evenly(list(contents.answers), _MOST_ANSWERS):
        answer = contents.answers[case]
        caption = f"Case {case}: {view.describe(case)}" if len(view.summary) > 1 else ""
        draw = partial(curve, answer) if isinstance(answer, Curve) else partial(solution, answer)
        asked.add(f"curve_case_{case}", draw, formats, caption)
    return [swept, asked]


def _of_runs(contents: Contents, formats: Sequence[str]) -> list[Section]:
    sections = []
    for plot, (title, explanation) in _OF_RUNS.items():
        sections.append(section := Section(plot.__name__, title, explanation))
        for case in contents.featured:
            details = contents.details[case]
            run = SimpleNamespace(**details, sensitivity={entry["name"]: entry for entry in details["failure"]})
            # That of a curve or a search would jump between its events.
            if plot is not course or case not in contents.answers:
                caption = "" if plot is sensitivity else contents.title_of(case)  # that one stands under its table
                section.add(f"{section.name}_case_{case}", partial(plot, run), formats, caption)
    return sections


def _of_methods(whole: StudyView, formats: Sequence[str]) -> list[Section]:
    rows = whole.plain[whole.plain["mean"].notna()]
    if rows.empty:
        return []
    view = whole.without_questions
    repetitions, has_rivals = rows["done"].max(), len(rows) > 1 and bool(view.swept_in_method)
    is_wanted: dict[Callable[..., Axes], bool] = {
        estimate_vs_samples: "samples" in rows and rows["samples"].nunique() > 1,
        cost_vs_error: has_rivals,
        distributions: repetitions > 1,
        calls_per_level: np.nansum(view.data["calls_per_level"].values[..., :-1]) > 0,
        path: has_rivals,
        coverage: repetitions >= _FEWEST_FOR_COVERAGE,
    }
    sections = []
    for plot, (title, explanation) in _OF_METHODS.items():
        sections.append(section := Section(plot.__name__, title, explanation, is_wide=True))
        if is_wanted[plot] and plot is path:
            with contextlib.suppress(NothingToPlot):
                _draw_paths(view, section, formats)
        elif is_wanted[plot]:
            section.add(section.name, partial(plot, view), formats)
    return sections


def _draw_paths(view: StudyView, section: Section, formats: Sequence[str]) -> None:
    shown = sorted(spread_evenly(cases_with_path(view), MOST_PATHS))
    for case in shown:
        section.add(f"path_case_{case}", partial(path, view, case=case), formats)
    if len(shown) < len(view.summary):
        how = f"Choose up to {MOST_PATHS} with --cases." if len(view.estimated) > MOST_PATHS else "No other has a path."
        section.remark = f"Shows {name_cases(shown)}. {how}"


def _render(ax: Axes, formats: Sequence[str]) -> dict[str, bytes]:
    figure, images = ax.get_figure(root=True), {}
    assert figure is not None
    for kind in formats:
        with warnings.catch_warnings(), io.BytesIO() as buffer:
            if kind == "svg":
                warnings.filterwarnings("ignore", "Glyph .* missing from font")
            figure.savefig(buffer, format=kind, bbox_inches="tight")
            images[kind] = buffer.getvalue()
    pyplot.close(figure)
    return images
