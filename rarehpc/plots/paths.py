"""How the runs of a case approach the failure domain, step by step."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from rarehpc.plots.drawing import BLUE, GREY, ORANGE, axes_or_new, finish, literal, scale_to, spread_evenly
from rarehpc.results.summary import Results
from rarehpc.results.view import NothingToPlot, StudyView, view_of

# The figures of a history that steer a method towards failure. The first that it has is drawn.
_MEASURES = {
    "sigma": "smoothing width sigma",
    "threshold": "threshold of g",
    "s": "inverse smoothing width s",
    "step_size": "step size",
}
MOST_PATHS = 6  # in a report
_SHOWN_RUNS = 10
_SEARCHED_CASES = 40
_NO_PATH = "Only methods that temper or lower a threshold have a path, such as sis, mlsis and sus."


def path(results: Results | StudyView, ax: Axes | None = None, *, case: int | None = None) -> Axes:
    """The smoothing width or the threshold at each step of a case's first runs, with the changes of level.

    Without `case`, it takes the first method that has a path, at its largest `samples`.
    """
    view = view_of(results)
    case = cases_with_path(view)[0] if case is None else case
    histories = view.histories(case, _SHOWN_RUNS)
    measure = _measure(histories)
    if measure is None:
        raise NothingToPlot(f"Case {case} has no path. {_NO_PATH if histories else 'It has no estimate yet.'}")
    runs = {number: [step for step in steps if measure in step] for number, steps in histories.items()}
    (first, steps), *others = [(number, steps) for number, steps in runs.items() if steps]

    ax = axes_or_new(ax, 3.8)
    values = [value for run in runs.values() for value in _values(run, measure)]
    notes = scale_to(ax.yaxis, values, linear_range=math.inf if measure == "threshold" else 1)
    x, y = np.arange(1, len(steps) + 1), _values(steps, measure)
    legend = [(ax.plot(x, y, "o-", color=BLUE, markersize=4, zorder=3)[0], f"repetition {first}")]
    if (is_bridge := np.array([step["step"] == "bridge" for step in steps])).any():
        legend.append((ax.plot(x[is_bridge], y[is_bridge], "s", color=ORANGE, zorder=4)[0], "its bridging steps"))
    faint = [ax.plot(range(1, len(run) + 1), _values(run, measure), ".-", c=GREY, lw=0.6, ms=2) for _, run in others]
    legend += [(lines[0], f"{len(others)} more") for lines in faint[:1]]
    _mark_levels(ax, [step.get("level") for step in steps], f"level in repetition {first}")
    ax.set_xlim(0.5, max(map(len, runs.values())) + 0.5)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="step", ylabel=_MEASURES[measure])
    ax.set_title(literal(f"Case {case}: {view.describe(case)}", 80), fontsize="medium", loc="left")

    total, drawn = len(view.values("probability", case)), len(others) + 1
    notes += [f"Shows the first {drawn} of {total:,} repetitions."] * (drawn < total)
    if unbounded := int(np.isnan(values).sum()):
        notes.append(f"Steps at which the {_MEASURES[measure]} is infinite, and that have no point: {unbounded}.")
    return finish(ax, notes, legend, grid="y")


def cases_with_path(view: StudyView) -> list[int]:
    """Of many cases, the largest of each sweep over `samples`. Each costs a read, so only so many are tried."""
    is_few = len(view.estimated) <= MOST_PATHS
    candidates = [case for cases in view.series() for case in (cases[::-1] if is_few else cases[-1:])]
    if found := [
        case for case in spread_evenly(candidates, _SEARCHED_CASES) if _measure(view.histories(case, _SHOWN_RUNS))
    ]:
        return found
    raise NothingToPlot(f"No case has a path. {_NO_PATH}")


def _measure(histories: dict[int, list[dict[str, Any]]]) -> str | None:
    return next((name for name in _MEASURES if any(name in s for steps in histories.values() for s in steps)), None)


def _values(steps: list[dict[str, Any]], measure: str) -> np.ndarray:
    return np.array([step[measure] for step in steps], dtype=float)  # the store has null for infinity


def _mark_levels(ax: Axes, levels: list[int | None], title: str) -> None:
    """A strip along the top, with the level of each step."""
    if len(set(levels)) < 2:
        return
    starts = [place for place, level in enumerate(levels) if place == 0 or level != levels[place - 1]]
    ends = [*starts[1:], len(levels)]
    for start, end in list(zip(starts, ends, strict=True))[::2]:
        ax.axvspan(start + 0.5, end + 0.5, color="#eef3f8", linewidth=0, zorder=0)
    top = ax.secondary_xaxis("top")
    top.set_ticks([(start + end + 1) / 2 for start, end in zip(starts, ends, strict=True)])
    top.set_xticklabels([str(levels[start]) for start in starts])
    top.tick_params(length=0, labelsize="small", labelcolor=BLUE)
    top.spines["top"].set_visible(False)
    top.set_xlabel(title, fontsize="small", color=BLUE)
