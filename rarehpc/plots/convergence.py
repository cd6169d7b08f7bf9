"""The errors of a convergence study against the mesh size."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rarehpc.errors import InputError, RarehpcError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SUFFIXES = (".png", ".svg", ".pdf")
_NO_ORDER = {
    "noise": "Sampling noise hides the order",
    "pre-asymptotic": "Pre-asymptotic meshes hide the order",
    "too-few-levels": "Too few levels for an order",
}


def plot_convergence(study: Any, ax: "Axes | None" = None) -> "Axes":
    """Draw the result of `study_convergence`, on new axes unless given some.

    With an observed order these are the distances from the extrapolated values, and C h^s P_FORM. Without one
    there is no limit to measure from, so they are the changes between levels, and their noise.
    """
    if ax is None:
        from matplotlib.figure import Figure

        ax = Figure(figsize=(5.5, 4), layout="constrained").add_subplot()
    sampled, form = study.sampled, study.form

    def draw(values: Any, style: str, color: str, label: str) -> None:
        sizes = np.abs(values)
        if (sizes > 0).any():
            ax.plot(study.h, np.where(sizes > 0, sizes, np.nan), style, color=color, label=label, markersize=4)

    if sampled.verdict == "observed":
        draw(np.subtract(sampled.values, sampled.extrapolated), "o-", "C0", "$P_h$")
        draw(np.subtract(form.values, form.extrapolated), "s-", "C1", "FORM")
        draw(
            study.modelled_errors, "--", "0.2", rf"${study.constant:.3g}\,h^{{{sampled.order:.2f}}} P_\mathrm{{FORM}}$"
        )
        ax.set(title=f"Order {sampled.order:.2f}, P = {sampled.extrapolated:.3e}", ylabel="distance from the limit")
    else:
        draw(sampled.changes, "o-", "C0", "$P_h$")
        draw(form.changes, "s-", "C1", "FORM")
        draw(sampled.change_errors, ":", "C0", "standard error for $P_h$")
        ax.set(title=_NO_ORDER[sampled.verdict], ylabel="change from the level before")
    ax.set_xlabel("mesh size h")
    if ax.lines:
        ax.set_xscale("log", base=2)
        ax.set_yscale("log")
        ax.grid(alpha=0.3)
        ax.legend(frameon=False)
    return ax


def check_plot_path(path: Path) -> None:
    """Refuse before the study what would fail after it."""
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"Cannot draw into {path}. End the name with one of {', '.join(_SUFFIXES)}.")
    if not path.parent.is_dir():
        raise InputError(f"Cannot draw into {path}: there is no folder {path.parent}. Create it first.")


def save_convergence_plot(study: Any, path: Path) -> None:
    figure: Any = plot_convergence(study).figure
    try:
        figure.savefig(path, dpi=150)
    except OSError as error:
        raise RarehpcError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None
