"""Plots of studies and of single runs. Each draws on `ax`, or on a new figure, and returns the axes."""

from rarehpc.results.case_plots import calls_per_level, coverage, distributions
from rarehpc.results.path_plot import path
from rarehpc.results.run_plots import failure_domain, importance
from rarehpc.results.sweep_plots import cost_vs_error, estimate_vs_samples

__all__ = [
    "calls_per_level",
    "cost_vs_error",
    "coverage",
    "distributions",
    "estimate_vs_samples",
    "failure_domain",
    "importance",
    "path",
]
