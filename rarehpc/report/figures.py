"""The figures of a report, in its order."""

import io
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from matplotlib import pyplot, style
from matplotlib.axes import Axes

from rarehpc.plots.cases import calls_per_level, coverage, distributions
from rarehpc.plots.drawing import spread_evenly
from rarehpc.plots.paths import MOST_PATHS, cases_with_path, path
from rarehpc.plots.sweeps import cost_vs_error, estimate_vs_samples
from rarehpc.results.tables import name_cases
from rarehpc.results.view import NothingToPlot, StudyView

# In SVG, text stays text, so the browser can show letters that matplotlib's font lacks.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "rarehpc", "pdf.fonttype": 42, "savefig.dpi": 200}
_PLOTS: dict[Callable[..., Axes], tuple[str, str]] = {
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
    images: dict[str, dict[str, bytes]] = field(default_factory=dict)  # by name, then by format
    remark: str = ""  # on what is not shown


def draw_sections(view: StudyView, formats: Sequence[str]) -> list[Section]:
    sections = []
    with style.context(["default", _STYLE]):  # a user's settings, such as TeX, must not break the report
        for plot, (title, explanation) in _PLOTS.items():
            section = Section(plot.__name__, title, explanation)
            try:
                if plot is path:
                    _draw_paths(view, section, formats)
                else:
                    section.images[section.name] = _render(plot(view), formats)
            except NothingToPlot as reason:
                section.remark = str(reason)
            sections.append(section)
    return sections


def _draw_paths(view: StudyView, section: Section, formats: Sequence[str]) -> None:
    shown = sorted(spread_evenly(cases_with_path(view), MOST_PATHS))
    for case in shown:
        section.images[f"path_case_{case}"] = _render(path(view, case=case), formats)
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
