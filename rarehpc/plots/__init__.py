"""Plots of studies and of single runs. Each draws on `ax`, or on a new figure, and returns the axes."""

from rarehpc.plots.answers import curve, solution, sweep
from rarehpc.plots.cases import calls_per_level, coverage, distributions
from rarehpc.plots.diagnostics import course, predictions, sensitivity
from rarehpc.plots.paths import path
from rarehpc.plots.runs import failure_domain, importance
from rarehpc.plots.sweeps import cost_vs_error, estimate_vs_samples

__all__ = [
    "calls_per_level",
    "cost_vs_error",
    "course",
    "coverage",
    "curve",
    "distributions",
    "estimate_vs_samples",
    "failure_domain",
    "importance",
    "path",
    "predictions",
    "sensitivity",
    "solution",
    "sweep",
]
