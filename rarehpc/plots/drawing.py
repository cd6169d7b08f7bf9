"""What the plots share: axes, scales, legends and notes."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FixedLocator, Formatter, LogLocator, NullFormatter, NullLocator
from numpy.typing import ArrayLike

BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#8c8c8c"
# The palette of Okabe and Ito, which colour-blind readers can tell apart, and five more. Markers differ too.
COLOURS = (BLUE, ORANGE, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#332288", "#882255", "#999933", "#666666")
MARKERS = "osD^vP<>Xph"
REFERENCE: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}
MOST_ROWS = 30
_WIDTH, NARROW = 9.5, 6.0  # inches
_SMALLEST = 1e-250  # a symmetric log scale overflows near the smallest float
_LINEAR_RANGE = 30  # the widest ratio of values that a linear axis shows well


def axes_or_new(ax: Axes | None, height: float = 4.8, width: float = _WIDTH) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # it picks a backend, which a caller with axes has no need of

        _, ax = pyplot.subplots(figsize=(width, height), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    return ax


def axes_with_rows(ax: Axes | None, labels: Sequence[str], width: float = _WIDTH, row_height: float = 0.27) -> Axes:
    """Row k, from the top, lies at y = k."""
    texts = [literal(text, 44) for text in labels]
    lines = max(text.count("\n") + 1 for text in texts)
    ax = axes_or_new(ax, 1.9 + len(texts) * (row_height + 0.15 * (lines - 1)), width)
    ax.set_yticks(range(len(texts)), texts, fontsize="small")
    ax.set_ylim(len(texts) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    return ax


def literal(text: str, width: int = 1000) -> str:
    """A user's text, wrapped, and safe from being read as a formula."""
    glued = text.replace(" = ", "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}")
    wrapped = textwrap.fill(glued, width, max_lines=4, placeholder=" ...", break_on_hyphens=False)
    return wrapped.replace("\N{NO-BREAK SPACE}", " ").replace("$", r"\$")


def spread_evenly(items: Sequence[int], most: int) -> list[int]:
    places = np.linspace(0, len(items) - 1, min(len(items), most)).round().astype(int)
    return [items[place] for place in places]


def finish(ax: Axes, notes: Sequence[str] = (), legend: Sequence[tuple[Any, str]] = (), grid: str = "both") -> Axes:
    """The notes go into the figure itself, so that a saved one still says what it leaves out."""
    if grid:
        ax.grid(axis=grid, color="0.92")  # type: ignore[arg-type]
    if legend:
        handles, labels = zip(*legend, strict=True)
        texts = [literal(text, 32) for text in labels]
        ax.legend(handles, texts, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize="small")
    if notes:
        text = "\n".join(textwrap.fill(note, 90) for note in notes)
        place: dict[str, Any] = {"xycoords": ax.xaxis.label, "textcoords": "offset points", "ha": "center", "va": "top"}
        ax.annotate(text, (0.5, 0), (0, -6), fontsize="small", color="0.35", annotation_clip=False, **place)
    return ax


def scale_to(axis: Axis, values: ArrayLike, linear_range: float = _LINEAR_RANGE) -> list[str]:
    """Linear or logarithmic, as suits the values. A zero among them stays in view. Returns notes on the scale."""
    numbers = np.asarray(values, dtype=float)
    sizes = np.abs(numbers[np.isfinite(numbers) & (numbers != 0)])
    notes = []
    if len(sizes) and sizes.max() > linear_range * sizes.min():
        if (numbers <= 0).any():
            low, high = math.floor(math.log10(max(sizes.min(), _SMALLEST))), math.ceil(math.log10(sizes.max()))
            _set(axis, "scale", "symlog", linthresh=10.0**low, linscale=max(0.5, (high - low) / 8))
            ticks = 10.0 ** np.arange(low, high + 1, math.ceil((high - low + 1) / 6))
            axis.set_major_locator(FixedLocator([*-ticks, 0, *ticks]))
            axis.set_minor_locator(NullLocator())
            notes.append(f"The scale is logarithmic above {short_number(10.0**low)}, and linear below.")
        else:
            log_scale(axis, sizes)
    axis.set_major_formatter(_Numbers())
    return notes


def log_scale(axis: Axis, values: ArrayLike) -> None:
    """With plain numbers at the ticks, and enough of them however narrow the range."""
    low, high = np.quantile(np.asarray(values, dtype=float), [0, 1]).tolist()
    decades = math.log10(high) - math.log10(low)
    margin = 10 ** max(0.05 * decades, (0.8 - decades) / 2)
    digits = (1, 2, 3, 5, 7) if decades < 1 else (1, 2, 5)
    _set(axis, "scale", "log")
    _set(axis, "lim", low / margin or low, high * margin)
    axis.set_major_locator(LogLocator(subs=digits) if decades < 2.2 else LogLocator(numticks=8))
    axis.set_major_formatter(_Numbers())
    axis.set_minor_formatter(NullFormatter())


def short_number(value: float, is_plain: bool | None = None) -> str:
    """As in 2,500 or 1.5e-4."""
    if value == 0 or (_is_plain(value) if is_plain is None else is_plain):
        return f"{value:,.8g}"
    digits, exponent = f"{value:.7e}".split("e")
    return f"{float(digits):.8g}e{int(exponent)}"


class _Numbers(Formatter):
    """All ticks in one notation, and none with a factor hidden in a corner."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return short_number(x)

    def format_ticks(self, values: list[float]) -> list[str]:
        low, high = sorted(self.axis.get_view_interval())  # type: ignore[union-attr]
        is_plain = all(_is_plain(value) for value in values if value and low <= value <= high)
        return [short_number(value, is_plain) for value in values]


def _is_plain(value: float) -> bool:
    return 0.00099 < abs(value) < 1e7


def _set(axis: Any, what: str, *values: Any, **options: float) -> None:
    """`ax.set_xscale` and its kin, for either axis."""
    getattr(axis.axes, f"set_{axis.axis_name}{what}")(*values, **options)
