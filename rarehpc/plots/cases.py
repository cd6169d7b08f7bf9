"""Plots with a row for each case."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import PercentFormatter
from scipy.stats import binomtest

from rarehpc.plots.drawing import (
    BLUE,
    MOST_ROWS,
    ORANGE,
    REFERENCE,
    axes_with_rows,
    finish,
    scale_to,
    short_number,
    spread_evenly,
)
from rarehpc.results.summary import Results
from rarehpc.results.tables import name_cases
from rarehpc.results.view import Cases, NothingToPlot, StudyView, view_of

_MOST_DOTS = 100  # per case


def distributions(results: Results | StudyView, ax: Axes | None = None, *, cases: Cases = None) -> Axes:
    """Each case's estimates, as a box whose whiskers reach the smallest and the largest."""
    view = view_of(results, cases)
    ax, shown, notes = _rows(view, list(view.estimated.index), ax)
    unit, rows = view.unit(shown), np.arange(len(shown))
    estimates = [view.values("probability", case) / unit.divisors[case] for case in shown]
    references = (view.summary["reference"][shown] / unit.divisors).to_numpy()
    notes += scale_to(ax.xaxis, np.concatenate([*estimates, references]))

    outline = {"color": BLUE, "linewidth": 1}
    boxes = ax.bxp(
        [_box(values) for values in estimates],
        rows,
        widths=0.6,
        orientation="horizontal",
        manage_ticks=False,
        patch_artist=True,
        showmeans=True,
        showfliers=False,
        boxprops={"facecolor": "#d6e8f5", "edgecolor": BLUE},
        medianprops=outline | {"linewidth": 2},
        whiskerprops=outline,
        capprops=outline,
        meanprops={"marker": "D", "markersize": 5, "markerfacecolor": ORANGE, "markeredgecolor": "white", "zorder": 4},
    )
    legend = [(boxes["boxes"][0], "quartiles and median"), (boxes["means"][0], "mean")]
    dots, rng = [], np.random.default_rng(0)
    for row, values in enumerate(estimates):
        if len(values) <= _MOST_DOTS:
            heights = row + rng.uniform(-0.22, 0.22, len(values))
            dots += ax.plot(values, heights, ".", color="0.25", markersize=3, alpha=0.6, zorder=3)
    legend += [(dot, "one estimate") for dot in dots[:1]]
    if (known := np.isfinite(references)).any():
        marks = ax.vlines(references[known], rows[known] - 0.5, rows[known] + 0.5, zorder=3, **REFERENCE)
        legend.append((marks, unit.reference))
    ax.set_xlabel(unit.name)
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", nbins=6)

    notes.insert(0, "Whiskers reach the smallest and the largest estimate.")
    if zeros := {case: int(np.sum(v == 0)) for case, v in zip(shown, estimates, strict=True) if not v.all()}:
        notes.append(f"Estimates of zero: {sum(zeros.values()):,}, in {name_cases(zeros)}.")
    return finish(ax, [*notes, *unit.notes, *view.notes], legend, grid="x")


def calls_per_level(results: Results | StudyView, ax: Axes | None = None, *, cases: Cases = None) -> Axes:
    """Each case's mean number of calls of g on each level."""
    view = view_of(results, cases)
    ax, shown, notes = _rows(view, list(view.estimated.index), ax)
    calls = np.array([view.values("calls_per_level", case).mean(axis=0) for case in shown])
    if with_gradients := [case for case in shown if view.values("gradient_calls", case).any()]:
        notes.append(f"Calls of the gradient, in {name_cases(with_gradients)}, come on top.")
    if not calls[:, :-1].any():
        bars = ax.barh(range(len(shown)), calls[:, -1], height=0.6, color=BLUE)
        ax.bar_label(bars, [_count(value) for value in calls[:, -1]], padding=3, fontsize="small")
        ax.xaxis.set_major_formatter(lambda value, _: short_number(value))
        ax.margins(x=0.1)
        where = "the problem has one level" if calls.shape[1] == 1 else "all on the finest level"
        ax.set_xlabel(f"mean calls of g per repetition ({where})")
        return finish(ax, [*notes, *view.notes], grid="x")

    used = np.ma.masked_equal(calls, 0)
    shade = LogNorm(used.min() / 2, used.max() * 1.5) if used.count() else LogNorm(1, 2)
    levels = np.arange(calls.shape[1])
    ax.pcolormesh(_edges(len(levels)), _edges(len(shown)), used, norm=shade, cmap="Blues", edgecolors="white")
    for row, level in np.argwhere(calls > 0):
        colour = "white" if shade(calls[row, level]) > 0.6 else "black"
        ax.text(level, row, _count(calls[row, level]), ha="center", va="center", fontsize="small", color=colour)
    ax.set_xticks(levels, map(str, view.data["level"].values))
    ax.set_xlabel("level (0 is the coarsest)")
    notes.insert(0, "Mean calls of g per repetition. An empty cell has none.")
    return finish(ax, [*notes, *view.notes], grid="")


def coverage(results: Results | StudyView, ax: Axes | None = None, *, cases: Cases = None) -> Axes:
    """How often each case's 95 % intervals hold the reference or, without one, the case's mean."""
    view = view_of(results, cases)
    hits = {case: _hits(view, case) for case in view.estimated.index}
    usable = [case for case in hits if len(hits[case])]
    if not usable:
        raise NothingToPlot(
            "No case has intervals to check. That needs a method that gives one, and either a reference or two "
            "estimates with a mean above zero."
        )
    ax, shown, notes = _rows(view, usable, ax)
    legend: dict[str, Any] = {}
    for row, case in enumerate(shown):
        count, total = int(hits[case].sum()), len(hits[case])
        share, (low, high) = count / total, binomtest(count, total).proportion_ci()
        colour, marker, verdict = (ORANGE, "s", "below 95 %") if high < 0.95 else (BLUE, "o", "may be 95 % or more")
        bars = ax.errorbar([share], [row], xerr=[[share - low], [high - share]], color=colour, marker=marker, ls="none")
        legend[verdict] = bars.lines[0]
    legend["95 %"] = ax.axvline(0.95, **REFERENCE)
    ax.set_xlim(-0.02, 1.02)
    ax.xaxis.set_major_formatter(PercentFormatter(1, symbol=" %"))
    unreferenced = [case for case in shown if np.isnan(view.summary["reference"][case])]
    ax.set_xlabel(f"intervals that hold the {'mean' if unreferenced == shown else 'reference'}")

    notes.insert(0, "Bars: 95 % interval of that share, given the number of repetitions.")
    if unreferenced:
        notes.append(f"No reference for {name_cases(unreferenced)}: the mean stands in, and hides any bias.")
    if lacking := hits.keys() - set(usable):
        notes.append(f"Left out, with no intervals to check: {name_cases(lacking)}.")
    return finish(ax, [*notes, *view.notes], [(handle, text) for text, handle in legend.items()], grid="x")


def _rows(view: StudyView, cases: Sequence[int], ax: Axes | None) -> tuple[Axes, list[int], list[str]]:
    shown = spread_evenly(cases, MOST_ROWS)
    note = (
        f"Shows {len(shown)} of {len(cases):,} cases, evenly spaced. Choose others with --cases, or cases= in Python."
    )
    ax = axes_with_rows(ax, [f"{case}: {view.describe(case)}" for case in shown])
    return ax, shown, [note] * (len(shown) < len(cases))


def _box(values: np.ndarray) -> dict[str, float]:
    quartiles = np.quantile(values, [0, 0.25, 0.5, 0.75, 1])
    return dict(zip(("whislo", "q1", "med", "q3", "whishi"), quartiles, strict=True)) | {"mean": values.mean()}


def _hits(view: StudyView, case: int) -> np.ndarray:
    """For each repetition with an interval, whether it holds the truth."""
    low, high, cov = (view.values(name, case) for name in ("interval_low", "interval_high", "cov"))
    truth, mean = view.summary.loc[case, ["reference", "mean"]]
    if np.isnan(truth) and (len(cov) < 2 or mean == 0):  # such a mean lies in every interval
        return np.empty(0, bool)
    truth = mean if np.isnan(truth) else truth
    return ((low <= truth) & (truth <= high))[~np.isnan(cov)]


def _edges(cells: int) -> np.ndarray:
    return np.arange(cells + 1) - 0.5


def _count(calls: float) -> str:
    return f"{calls:,.0f}" if 10 <= calls < 1e6 else short_number(float(f"{calls:.2g}"))
