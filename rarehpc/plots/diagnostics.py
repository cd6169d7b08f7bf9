"""Diagnostic plots of one run: its running estimate, its surrogate's predictions, and its sensitivities."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from rarehpc.plots.drawing import BLUE, NARROW, ORANGE, REFERENCE, axes_or_new, axes_with_rows, finish, log_scale
from rarehpc.results.view import NothingToPlot

_IN_VIEW = 30.0  # the factor around the last estimate
_MOST_INPUTS = 12
_SHOWN_SHARE = 0.9  # of the solves, nearest to g = 0


def course(result: Any, ax: Axes | None = None) -> Axes:
    """How the estimate and its 95 % interval settled as the solves came in."""
    if result.course is None or len(result.course) < 2:
        raise NothingToPlot("This run had no estimate before its last, so it has no course.")
    rows = np.asarray(result.course, float)
    cost, probability, low, high = rows.T
    ax, last = axes_or_new(ax, 3.4, NARROW), probability[-1]
    in_view = np.clip(rows[:, 1:][rows[:, 1:] > 0], last / _IN_VIEW, last * _IN_VIEW)
    log_scale(ax.yaxis, in_view)
    ax.fill_between(cost, np.maximum(low, 1e-300), high, color=BLUE, alpha=0.15, linewidth=0, label="its interval")
    ax.plot(cost, probability, "o-", color=BLUE, markersize=3, linewidth=1.3, label="estimate")
    if high[-1] >= low[-1]:
        ax.errorbar(
            cost[-1:], [last], [[last - low[-1]], [high[-1] - last]], fmt="o", color=ORANGE, capsize=3, label="answer"
        )
    ax.set(xlabel="solves (on the finest level)", ylabel="probability of failure", xlim=(0, 1.04 * cost[-1]))
    ax.legend(frameon=False, fontsize="small")
    is_cut = np.abs(np.log(probability / last)).max() > np.log(_IN_VIEW)
    return finish(ax, ["Some early estimates lie outside the picture."] if is_cut else [])


def predictions(result: Any, ax: Axes | None = None) -> Axes:
    """For a run that learns: g as the regression predicted it, against the solve that followed."""
    if result.predictions is None or not len(result.predictions):
        raise NothingToPlot("Only a run that learns has predictions. Set learn=True.")
    predicted, solved = np.asarray(result.predictions, float).T
    ax, half = axes_or_new(ax, 4.4, NARROW), len(solved) // 2
    low, high = np.quantile(solved, [(1 - _SHOWN_SHARE) / 2, (1 + _SHOWN_SHARE) / 2])
    margin = (high - low) / 2 or abs(high) or 1.0
    limits = low - margin, high + margin
    ax.plot(limits, limits, label="exact", **REFERENCE)
    ax.plot(solved[:half], predicted[:half], "o", color=ORANGE, fillstyle="none", markersize=4, label="earlier solves")
    ax.plot(solved[half:], predicted[half:], "o", color=BLUE, markersize=3.5, alpha=0.8, label="later solves")
    ax.set(xlim=limits, ylim=limits, xlabel="g as solved", ylabel="g as predicted before")
    ax.legend(frameon=False, fontsize="small")
    pairs = np.array([predicted, solved])
    outside = int(np.sum(~((pairs >= limits[0]) & (pairs <= limits[1])).all(axis=0)))
    return finish(ax, [f"{outside} of {len(solved)} points lie outside the picture."] if outside else [])


def sensitivity(result: Any, ax: Axes | None = None) -> Axes:
    """By how many percent P changes when an input's mean, or its std, grows by one percent of that std."""
    entries = {name: one for name, one in (result.sensitivity or {}).items() if "reason" not in one}
    if not entries:
        raise NothingToPlot("This result has no derivatives. Its `sensitivity` says why.")
    names = list(entries)[:_MOST_INPUTS]
    ax, rows = axes_with_rows(ax, names, NARROW, row_height=0.36), np.arange(len(names))
    scales = np.array([entries[name]["input_std"] for name in names]) / result.probability
    for moment, colour, shift in ("mean", BLUE, -0.18), ("std", ORANGE, 0.18):
        slopes, errors = (
            scales * np.array([entries[name][key] for name in names], float) for key in (moment, f"{moment}_error")
        )
        ax.barh(
            rows + shift,
            slopes,
            0.34,
            xerr=1.96 * np.nan_to_num(errors),
            color=colour,
            label=moment,
            error_kw={"lw": 1},
        )
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_xlabel("change of P in %, for a step of 1 % of the input's std")
    ax.legend(frameon=False, fontsize="small", title="step in the", title_fontsize="small")
    note = "Lines: 95 % intervals."
    if left_out := len(result.sensitivity) - len(names):
        note += f" Inputs not shown: {left_out}."
    return finish(ax, [note], grid="x")
