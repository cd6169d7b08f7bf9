"""Plots of what one run found out about failure."""

import math
from typing import Any, Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from rarehpc.arrays import Floats
from rarehpc.errors import InputError
from rarehpc.model.problem import Problem
from rarehpc.plots.drawing import BLUE, GREY, ORANGE, axes_or_new, axes_with_rows, finish, literal
from rarehpc.results.answers import labelled

_FAILED, _UNKNOWN = "#fbe3d1", "0.9"
_RINGS = (1, 2, 3)
_BEYOND_BETA = 3.0  # in standard deviations: next to no failure lies further out
_MOST_INPUTS = 15


class RunResult(Protocol):
    """The part of a `rarehpc.Result` that is drawn."""

    @property
    def beta(self) -> float: ...
    @property
    def failure_samples(self) -> Floats | None: ...
    @property
    def failure_weights(self) -> Floats | None: ...
    @property
    def design_point(self) -> dict[str, float] | None: ...
    @property
    def importance(self) -> dict[str, float] | None: ...


def failure_domain(problem: Problem, result: RunResult, ax: Axes | None = None, *, grid: int = 101) -> Axes:
    """The failure boundary of a problem with two inputs, and a run's failure samples, in physical units.

    It calls g at `grid` x `grid` points of the finest level, so lower `grid` for a costly model.
    """
    _check(problem, result, grid)
    reach = max(abs(result.beta) if math.isfinite(result.beta) else 0, max(_RINGS)) + _BEYOND_BETA
    u = np.stack(np.meshgrid(*[np.linspace(-reach, reach, grid)] * 2), axis=-1).reshape(-1, 2)
    x, y = problem.to_physical(u).T.reshape(2, grid, grid)
    g = _finite(problem.evaluate(u)).reshape(grid, grid)

    ax = axes_or_new(ax, 6)
    ax.set_facecolor(_UNKNOWN)  # shows where correlation leaves a corner outside the grid
    top = np.abs(g).max() + 1
    ax.contourf(x, y, g, [-2 * top, 0, 2 * top], colors=[_FAILED, "white"], zorder=0)
    legend: list[tuple[Any, str]] = []
    notes = []
    if g.min() <= 0:
        legend.append((Patch(facecolor=_FAILED, edgecolor=ORANGE), "failure, g \N{LESS-THAN OR EQUAL TO} 0"))
    if g.min() <= 0 < g.max():
        ax.contour(x, y, g, [0], colors=ORANGE, linewidths=1.5, zorder=3)
    else:
        notes.append(f"g does not change sign on the grid of {grid} x {grid} points.")

    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
    rings = [problem.to_physical(radius * np.column_stack([circle.real, circle.imag])) for radius in _RINGS]
    lines = [ax.plot(*ring.T, color=GREY, linewidth=0.8)[0] for ring in rings]
    legend.append((lines[0], "inputs at 1, 2 and 3 standard deviations"))
    marks, points = _draw_run(ax, result)
    if result.failure_samples is None:
        notes.append("This run has no failure samples.")

    # A long tail stretches the grid's far end, so the view is set by the inputs and the run.
    shown = np.vstack([rings[-1], *points])
    low, high = shown.min(axis=0), shown.max(axis=0)
    margin = (high - low) * (0.15 if points else 0.5)
    low = np.minimum(low, np.maximum(low - margin, [x.min(), y.min()]))
    high = np.maximum(high, np.minimum(high + margin, [x.max(), y.max()]))
    first, second = (literal(labelled(name, problem.units.get(name))) for name in problem.input_names)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel=first, ylabel=second)
    if np.array_equal(x.ravel(), u[:, 0]) and np.array_equal(y.ravel(), u[:, 1]):
        ax.set_aspect("equal")  # distances mean something in standard normal space
    is_rectangle = np.allclose(x, x[:1], atol=0) and np.allclose(y, y[:, :1], atol=0)
    if not is_rectangle or (low < [x.min(), y.min()]).any() or (high > [x.max(), y.max()]).any():
        legend.append((Patch(facecolor=_UNKNOWN), "not evaluated"))
    return finish(ax, notes, legend + marks, grid="")


def importance(result: RunResult, ax: Axes | None = None) -> Axes:
    """Each input's share in failure, largest first. Of many inputs, the smallest shares are summed in one bar."""
    if not result.importance:
        raise InputError("This result has no importance, since its run found no failure. See its warnings.")
    names, shares = list(result.importance), list(result.importance.values())
    colours = [BLUE] * len(names)
    if len(names) > _MOST_INPUTS:
        kept = _MOST_INPUTS - 1
        names[kept:], shares[kept:], colours[kept:] = [f"{len(names) - kept} others"], [sum(shares[kept:])], [GREY]
    ax = axes_with_rows(ax, names)
    bars = ax.barh(range(len(names)), shares, height=0.6, color=colours)
    ax.bar_label(bars, [f"{100 * share:.1f} %" for share in shares], padding=3, fontsize="small")
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0, symbol=" %"))
    ax.set(xlim=(0, max(1.12 * max(shares), 0.1)), xlabel="share in failure")
    return finish(ax, grid="x")


def _check(problem: Problem, result: RunResult, grid: int) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"Give a Problem first, not a {type(problem).__name__}. `load_problem` loads one by name.")
    if problem.dim != 2 or len(problem.input_names) != 2:
        raise InputError(
            f"failure_domain needs a problem with 2 inputs, and this one has {len(problem.input_names)} "
            f"({problem.dim} in standard normal space). Use plots.importance(result) instead."
        )
    if not isinstance(grid, int | np.integer) or grid < 2:
        raise InputError(f"grid = {grid!r} is not allowed. Use a whole number >= 2.")
    if result.design_point is not None and list(result.design_point) != list(problem.input_names):
        raise InputError("The result has other inputs than the problem. Give the problem that it was estimated on.")


def _finite(g: Floats) -> Floats:
    """Contours leave holes at infinite values, which `on_nan` gives."""
    size = float(np.abs(g[np.isfinite(g)]).max(initial=0)) or 1.0
    return np.clip(g, -size, size)


def _draw_run(ax: Axes, result: RunResult) -> tuple[list[tuple[Any, str]], list[Floats]]:
    """Returns the legend's entries, and the points drawn."""
    legend: list[tuple[Any, str]] = []
    points = []
    if result.failure_samples is not None and result.failure_weights is not None:
        samples, weights = result.failure_samples, result.failure_weights
        areas = 6 + 30 * weights / weights.max()  # a sample of tiny weight still shows
        ax.scatter(samples[:, 0], samples[:, 1], areas, color=BLUE, alpha=0.55, linewidths=0, zorder=2)
        dot = Line2D([], [], color=BLUE, marker="o", markersize=4, linestyle="none", alpha=0.6)
        sizes = ", larger with more weight" if np.ptp(weights) else ""
        legend.append((dot, f"{len(samples):,} failure samples{sizes}"))
        points.append(samples)
    if result.design_point is not None:
        point = np.array([list(result.design_point.values())])
        (star,) = ax.plot(*point.T, "*", color="black", markeredgecolor="white", markersize=15, zorder=4)
        legend.append((star, "design point" if result.failure_samples is None else "design point, approximate"))
        points.append(point)
    return legend, points
