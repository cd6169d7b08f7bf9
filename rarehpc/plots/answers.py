"""Plots of the probability against a threshold, an input or an option."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator
from scipy.special import ndtr, ndtri

from rarehpc.arrays import Floats
from rarehpc.errors import InputError
from rarehpc.plots.drawing import (
    BLUE,
    COLOURS,
    GREY,
    MARKERS,
    NARROW,
    ORANGE,
    REFERENCE,
    axes_or_new,
    finish,
    literal,
    log_scale,
    scale_to,
)
from rarehpc.results.answers import Curve, Solution, labelled, with_telling_digits
from rarehpc.results.summary import Results
from rarehpc.results.tables import describe_labels, label
from rarehpc.results.view import Cases, NothingToPlot, StudyView, view_of
from rarehpc.validation import unknown

_BARS = "Bars: 95 % intervals."
_REACH = 100.0  # the factor beyond the estimates up to which their intervals stay in view


def curve(found: Curve, ax: Axes | None = None) -> Axes:
    """The probability at each value, with its 95 % interval."""
    if not isinstance(found, Curve):
        raise InputError(f"Give what rarehpc.curve returns, not a {type(found).__name__}.")
    ax = axes_or_new(ax, 4.0, NARROW)
    order = np.argsort(found.values)
    _draw(ax, found.values[order], found.probability[order], found.interval[order], color=BLUE, marker="o")
    _name_axes(ax, found)
    return finish(ax, [_BARS, *_scale(ax, found.probability, found.interval)])


def solution(found: Solution, ax: Axes | None = None) -> Axes:
    """The target, the value that gives it with its interval, and the rough probabilities across the range."""
    if not isinstance(found, Solution):
        raise InputError(f"Give what rarehpc.solve_for returns, not a {type(found).__name__}.")
    ax, scan = axes_or_new(ax, 4.0, NARROW), found.scan
    ax.axhline(found.probability, label=f"target, beta = {found.beta:.3g}", **REFERENCE)
    rough = np.where(scan.probability > 0, scan.probability, np.nan)
    if len(rough) > 1:
        ax.plot(scan.values, rough, ".-", color=GREY, linewidth=1, label="rough scan")
    if math.isfinite(found.value):
        reach = np.abs(np.subtract(found.interval, found.value))[:, None]
        text = "{} ({} to {})".format(*with_telling_digits(found.value, *found.interval))
        ax.errorbar([found.value], [found.probability], xerr=reach, fmt="o", color=ORANGE, capsize=4, label=text)
    shown = np.append(rough[rough > 1e-5 * found.probability], [found.probability / 3, min(3 * found.probability, 1)])
    _scale(ax, shown, np.empty((0, 2)))
    _name_axes(ax, found)
    ax.legend(frameon=False, fontsize="small")
    return finish(ax, ["Bar: 95 % interval."] if math.isfinite(found.value) else [f"The status is {found.status}."])


def sweep(
    results: Results | StudyView, ax: Axes | None = None, *, over: str | None = None, cases: Cases = None
) -> Axes:
    """Each case's probability and 95 % interval against a swept option: by default the first of the problem's."""
    view = view_of(results, cases)
    rows, choices = view.estimated, [*view.swept_in_problem, *view.swept_in_method]
    if not choices:
        raise NothingToPlot("The cases differ in no option.")
    if (over := over or choices[0]) not in choices:
        raise InputError(f"over: {unknown('swept option', over, choices)}")
    rows, others = rows[rows[over].map(label) != ""], [name for name in choices if name != over]
    is_number = pd.api.types.is_numeric_dtype(rows[over]) and not pd.api.types.is_bool_dtype(rows[over])
    places, names = (rows[over], []) if is_number else pd.factorize(rows[over].map(label))
    rows = rows.assign(_place=np.asarray(places, float)).sort_values("_place", kind="stable")
    groups = [group for _, group in rows.groupby(others, dropna=False, sort=False)] if others else [rows]

    ax, is_named = axes_or_new(ax, 4.0, NARROW), len(groups) <= len(COLOURS)
    for number, group in enumerate(groups):
        style = {"color": COLOURS[number], "marker": MARKERS[number]} if is_named else {"color": BLUE, "marker": "."}
        text = literal(describe_labels(group.iloc[0], others), 50)
        intervals = group[["interval_low", "interval_high"]].to_numpy()
        _draw(
            ax,
            group["_place"].to_numpy(),
            group["mean"].to_numpy(),
            intervals,
            ls="-" if is_number else "none",
            label=text,
            **style,
        )
    if is_number:
        scale_to(ax.xaxis, rows["_place"])
    else:
        ax.set_xticks(range(len(names)), [literal(name, 20) for name in names])
        ax.set_xlim(-0.5, len(names) - 0.5)
    ax.set(xlabel=literal(over), ylabel="probability of failure")
    if is_named and len(groups) > 1:
        ax.legend(frameon=False, fontsize="small")
    notes = _scale(ax, rows["mean"].to_numpy(), rows[["interval_low", "interval_high"]].to_numpy())
    if not is_named:
        notes.append(f"Its {len(groups)} lines are too many to name.")
    return finish(ax, [_BARS, *notes, *view.notes])


def _draw(ax: Axes, x: Floats, probabilities: Floats, intervals: Floats, **style: Any) -> None:
    shown = np.where(probabilities > 0, probabilities, np.nan)
    reach = np.nan_to_num(np.abs(intervals - shown[:, None]).T)
    ax.errorbar(x, shown, reach, markersize=4, linewidth=1.3, elinewidth=1, capsize=3, **style)
    ax.plot(x[probabilities == 0], intervals[probabilities == 0, 1], "v", color=style["color"], fillstyle="none")


def _name_axes(ax: Axes, found: Curve | Solution) -> None:
    ax.set(
        xlabel=literal(labelled(found.over or "threshold t", found.unit)),
        ylabel="probability of failure" if found.over else "P(g \N{LESS-THAN OR EQUAL TO} t)",
    )


def _scale(ax: Axes, probabilities: Floats, intervals: Floats) -> list[str]:
    """Logarithmic, with the reliability index on the right. Returns notes on what is not drawn as a point."""
    bounds = intervals[probabilities == 0, 1] if len(intervals) else []
    known = np.append(probabilities[probabilities > 0], bounds)
    known = known[known > 0]
    if not len(known):
        raise NothingToPlot("There is no estimate to draw.")
    ends = np.clip(intervals[intervals > 0], known.min() / _REACH, known.max() * _REACH)
    log_scale(ax.yaxis, np.append(known, ends))
    _add_beta_axis(ax)
    return ["A triangle is an upper bound, where no failure was found."] if len(bounds) else []


def _add_beta_axis(ax: Axes) -> None:
    low, high = ax.get_ylim()
    betas = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(-ndtri(min(high, 0.98)), -ndtri(low)))
    betas = betas[(low <= ndtr(-betas)) & (ndtr(-betas) <= min(high, 0.98))]
    right = ax.secondary_yaxis("right")
    right.set_ticks(ndtr(-betas), [f"{beta:.4g}" for beta in betas.round(6)])
    right.yaxis.set_minor_locator(NullLocator())
    right.set_ylabel("reliability index beta")
