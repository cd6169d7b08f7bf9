"""The statistics of each case over its repetitions."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rarehpc.arrays import Floats
from rarehpc.errors import InputError
from rarehpc.results.layout import STATISTICS
from rarehpc.results.reading import read_results

Results = xr.Dataset | str | os.PathLike[str]
_NEEDED = ("probability", "cov", "interval_low", "interval_high", "cost", "seconds", "status", "warnings")
_RESAMPLES = 1000
_BOOTSTRAP_DRAWS = 10**7


def as_dataset(results: Results, names: tuple[str, ...] = _NEEDED) -> xr.Dataset:
    return results if isinstance(results, xr.Dataset) else read_results(Path(results).expanduser(), names)


def summarize(results: Results) -> pd.DataFrame:
    """One row per case, from a store's path or from `open_results`.

    Every finished repetition that has an estimate counts, converged or not. `bias` is relative. Without a
    reference, errors are measured from the mean: then `relRMSE` is the spread, and `bias` is missing.
    """
    data = as_dataset(results)
    labels = {str(name): label.values for name, label in data.coords.items() if label.dims == ("case",)}
    columns = {name: data[name].values for name in ("done", *_NEEDED)}
    rows = [
        _statistics({name: values[case][done] for name, values in columns.items()}, float(reference))
        for case, (done, reference) in enumerate(zip(columns["done"], labels["reference"], strict=True))
    ]
    return pd.concat([pd.DataFrame(labels), pd.DataFrame(rows, columns=list(STATISTICS))], axis=1).set_index("case")


def compare_cases(results: Results, first: int, second: int) -> dict[str, Any]:
    """The two-sample Kolmogorov-Smirnov test of two cases' estimates."""
    from scipy.stats import ks_2samp

    data = as_dataset(results)
    samples = []
    for case in first, second:
        if not 0 <= case < data.sizes["case"]:
            raise InputError(f"There is no case {case}. Use 0 to {data.sizes['case'] - 1}, as `summary` lists them.")
        samples.append(data["probability"][case].dropna("repetition").values)
        if len(samples[-1]) < 2:
            raise InputError(f"Case {case} has fewer than two estimates. Run more repetitions.")
    test = ks_2samp(*samples)
    return {
        "first": first,
        "second": second,
        "statistic": float(test.statistic),
        "p_value": float(test.pvalue),
    }


def _statistics(rows: dict[str, np.ndarray], reference: float) -> dict[str, Any]:
    figures: dict[str, Any] = {
        "done": len(rows["status"]),
        "converged": int(np.sum(rows["status"] == "converged")),
        "errors": int(np.sum(rows["status"] == "error")),
        "warned": int(np.sum((rows["status"] == "converged") & (rows["warnings"] != ""))),
    }
    rows = {name: values[np.isfinite(rows["probability"])] for name, values in rows.items()}
    estimates = rows["probability"]
    if not len(estimates):
        return figures
    mean, cost = estimates.mean(), rows["cost"].mean()
    deviation = estimates.std(ddof=1) if len(estimates) > 1 else math.nan
    has_error_bar = ~np.isnan(rows["cov"])
    figures |= {"mean": mean, "std_error": deviation / math.sqrt(len(estimates)), "cost": cost}
    figures["seconds"] = rows["seconds"].mean()
    if mean > 0:
        figures["observed_cov"] = deviation / mean
    if has_error_bar.any():
        figures["reported_cov"] = np.median(rows["cov"][has_error_bar])
    if has_error_bar.any() and not math.isnan(reference):
        covered = (rows["interval_low"] <= reference) & (reference <= rows["interval_high"])
        figures["coverage"] = covered[has_error_bar].mean()
    if reference > 0:
        figures["bias"] = mean / reference - 1
        figures |= _accuracy((estimates / reference - 1) ** 2, reference, cost)
    elif math.isnan(reference) and mean > 0 and len(estimates) > 1:
        figures |= _accuracy((estimates / mean - 1) ** 2 * len(estimates) / (len(estimates) - 1), mean, cost)
    return figures


def _accuracy(squares: Floats, truth: float, cost: float) -> dict[str, float]:
    """From squared relative errors. The interval is a 95 % percentile bootstrap."""
    figures = {"relRMSE": math.sqrt(squares.mean())}
    if squares.mean() * cost > 0:
        figures["relEff"] = (1 - truth) / (truth * squares.mean() * cost)
    if len(squares) > 1:
        # Of very many, resample fewer and rescale the spread (m out of n).
        size = min(len(squares), _BOOTSTRAP_DRAWS // _RESAMPLES)
        means = np.random.default_rng(0).choice(squares, (_RESAMPLES, size)).mean(axis=1)
        ends = squares.mean() + (np.quantile(means, [0.025, 0.975]) - squares.mean()) * math.sqrt(size / len(squares))
        figures["relRMSE_low"], figures["relRMSE_high"] = np.sqrt(np.maximum(ends, 0))
    return figures
