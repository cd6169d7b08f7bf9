"""The statistics of each case over its repetitions."""

import math
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from rarehpc.arrays import Floats
from rarehpc.errors import InputError
from rarehpc.estimators.result import UNCHECKED
from rarehpc.results.mode_table import MODES, modes_as_frame, modes_by_case
from rarehpc.results.pooling import pooled_interval, pooled_rows
from rarehpc.results.tables import list_cases
from rarehpc.store.layout import ROW, STATISTICS
from rarehpc.store.reading import read_results

Results = xr.Dataset | str | os.PathLike[str]
SUMMARIZED = ("probability", "cov", "interval_low", "interval_high", "cost", "seconds", "status", "warnings")
_RESAMPLES = 1000
_EXACTLY_RESAMPLED = 200


def as_dataset(results: Results, names: Sequence[str] = SUMMARIZED) -> xr.Dataset:
    """The variables `names` of a store, or a user's selection from `open_results` once it is checked."""
    if isinstance(results, str | os.PathLike):
        return read_results(Path(results).expanduser(), names)
    if not isinstance(results, xr.Dataset):
        raise InputError(f"Give the path of a store, or the Dataset of `open_results`, not a {type(results).__name__}.")
    if missing := [name for name in ("case", "reference", "done", *names) if name not in results.variables]:
        raise InputError(f"The Dataset lacks {', '.join(missing)}. Give that of `open_results`, with its variables.")
    if lost := [dim for dim in ROW if dim not in results.dims]:
        raise InputError(f"The Dataset has no dimension {lost[0]}. Select with a list, as in .sel({lost[0]}=[0]).")
    # `where` turns `done` into floats, with NaN for the rows that it hides.
    return results.assign(done=results["done"] == 1).transpose(*ROW, ...)


def select_cases(data: xr.Dataset, cases: Sequence[int]) -> xr.Dataset:
    """By the numbers that `summary` lists, which a selection keeps."""
    present = data["case"].values.tolist()
    for case in cases:
        if case not in present:
            fix = f"Use {list_cases(present)}, as `summary` lists them." if present else "The store has no cases yet."
            raise InputError(f"There is no case {case!r}. {fix}")
    return data.sel(case=list(cases))


def summarize(results: Results, *, modes: bool = False) -> pd.DataFrame:
    """One row per case, from a store's path or from `open_results`. With `modes`, one per case and limit.

    Every finished repetition that has an estimate counts, converged or not, but unchecked ones give no statistics.
    `bias` is relative. Without a reference, errors are measured from the mean: then `relRMSE` is the spread, and `bias`
    is missing.
    """
    if modes:
        return modes_as_frame(modes_by_case(as_dataset(results, ["probability", "status", MODES])))
    data = as_dataset(results)
    labels = {str(name): label.values for name, label in data.coords.items() if label.dims == ("case",)}
    columns = {name: data[name].values for name in ("done", *SUMMARIZED)}
    rows = [
        _statistics({name: values[case][done] for name, values in columns.items()}, float(reference))
        for case, (done, reference) in enumerate(zip(columns["done"], labels["reference"], strict=True))
    ]
    return pd.concat([pd.DataFrame(labels), pd.DataFrame(rows, columns=list(STATISTICS))], axis=1).set_index("case")


def compare_cases(results: Results, first: int, second: int) -> dict[str, Any]:
    """The two-sample Kolmogorov-Smirnov test of two cases' estimates."""
    from scipy.stats import ks_2samp

    estimates = select_cases(as_dataset(results, ["probability"]), [first, second])["probability"].values
    samples = [row[np.isfinite(row)] for row in estimates]
    for case, sample in zip((first, second), samples, strict=True):
        if len(sample) < 2:
            raise InputError(f"Case {case} has fewer than two estimates. Run more repetitions.")
    with warnings.catch_warnings():
        # SciPy then takes the asymptotic p-value by itself.
        warnings.filterwarnings("ignore", "ks_2samp: Exact calculation unsuccessful")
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
        "unchecked": int(np.sum(rows["status"] == UNCHECKED)),
    }
    pooled, is_checked = pooled_rows(np.isfinite(rows["probability"]), rows["status"])
    rows = {name: values[pooled] for name, values in rows.items()}
    estimates = rows["probability"]
    if not len(estimates):
        return figures
    mean, cost = estimates.mean(), rows["cost"].mean()
    figures |= {"mean": mean, "cost": cost, "seconds": rows["seconds"].mean()}
    low, high = np.clip(pooled_interval(estimates, rows["interval_low"], rows["interval_high"], is_checked), 0, 1)
    figures |= {"beta_of_mean": -ndtri(min(mean, 1)), "interval_low": low, "interval_high": high}
    if not is_checked:
        return figures
    deviation = _deviation(estimates)
    has_error_bar = ~np.isnan(rows["cov"])
    figures["std_error"] = deviation / math.sqrt(len(estimates))
    if mean > 0:
        figures["observed_cov"] = deviation / mean
    if has_error_bar.any():
        figures["reported_cov"] = np.median(rows["cov"][has_error_bar])
    if has_error_bar.any() and not math.isnan(reference):
        covered = (rows["interval_low"] <= reference) & (reference <= rows["interval_high"])
        figures["coverage"] = covered[has_error_bar].mean()
    if reference > 0:
        figures["bias"] = mean / reference - 1
        figures |= _accuracy(estimates / reference - 1, reference, cost)
    elif math.isnan(reference) and mean > 0 and len(estimates) > 1:
        errors = (estimates / mean - 1) * math.sqrt(len(estimates) / (len(estimates) - 1))
        figures |= _accuracy(errors * (deviation > 0), mean, cost)
        if len(estimates) == 2:  # both are equally far from their mean, so resampling shows nothing
            del figures["relRMSE_low"], figures["relRMSE_high"]
    return figures


def _deviation(estimates: Floats) -> float:
    if len(estimates) < 2:
        return math.nan
    # Scaled, so that tiny probabilities do not underflow, and equal ones leave no rounding error.
    largest = float(estimates.max()) or 1.0
    return largest * float(np.std(estimates / largest, ddof=1))


def _accuracy(errors: Floats, truth: float, cost: float) -> dict[str, float]:
    """From relative errors. The interval is a 95 % percentile bootstrap."""
    largest = float(np.abs(errors).max()) or 1.0
    squares = (errors / largest) ** 2
    error = largest * math.sqrt(squares.mean())
    figures = {"relRMSE": error}
    if error * cost > 0:
        figures["relEff"] = (1 - float(truth)) / float(truth) / error / error / float(cost)
    if len(squares) > 1:
        ends = np.quantile(_resampled_means(squares), [0.025, 0.975])
        figures["relRMSE_low"], figures["relRMSE_high"] = largest * np.sqrt(np.maximum(ends, 0))
    return figures


def _resampled_means(values: Floats) -> Floats:
    """The largest values shape the tails, so they are drawn one by one. The sum of the rest is about normal."""
    rng, count = np.random.default_rng(0), len(values)
    if count <= _EXACTLY_RESAMPLED:
        return rng.choice(values, (_RESAMPLES, count)).mean(axis=1)
    rest, largest = np.split(np.sort(values), [-_EXACTLY_RESAMPLED])
    draws = rng.multinomial(count, np.append(np.ones(len(largest)), len(rest)) / count, _RESAMPLES)
    sum_of_rest = rng.normal(draws[:, -1] * rest.mean(), np.sqrt(draws[:, -1]) * rest.std())
    return (draws[:, :-1] @ largest + sum_of_rest) / count
