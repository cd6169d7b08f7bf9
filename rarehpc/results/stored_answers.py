"""The curves and solutions in a store."""

import json
import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr

from rarehpc.results.answers import Curve, Solution, curve_of, solution_of
from rarehpc.results.pooling import pooled_interval
from rarehpc.store.layout import Manifest, read_manifest
from rarehpc.store.reading import open_for_reading, read_dataset

_READERS = {"curve": curve_of, "solve-for": solution_of}
_MOST_WARNINGS = 10


def open_answers(store: str | os.PathLike[str]) -> dict[int, Curve | Solution]:
    """By the number of its case, each curve and solution of a store that has a finished repetition.

    Several repetitions give their mean, with the interval of that mean.
    """
    path = Path(store).expanduser()
    manifest, root = read_manifest(path), open_for_reading(path)
    if not any(record.method in _READERS for record in manifest.cases):
        return {}
    return read_answers(root, manifest, read_dataset(root, manifest, ("calls", "status", "warnings")))


def read_answers(root: zarr.Group, manifest: Manifest, data: xr.Dataset) -> dict[int, Curve | Solution]:
    """Those of the cases in `data`, which has their calls, status and warnings. Only their histories are read."""
    questions = [case for case in sorted(data["case"].values.tolist()) if manifest.cases[case].method in _READERS]
    histories: Any = root.get("history") if questions else None
    answers: dict[int, Curve | Solution] = {}
    for case in questions:
        record, runs = manifest.cases[case], data.sel(case=case)
        rows = np.flatnonzero(runs["done"].values & (runs["status"].values != "error"))
        if not len(rows):
            continue
        options = record.options | {
            name.removeprefix("method_"): value for name, value in record.options.items() if name.startswith("method_")
        }
        outcome = _outcome(runs.isel(repetition=rows)) | {"seed": options.get("estimate_seed")}
        found: list[Any] = [
            _READERS[record.method](json.loads(text), options, **outcome) for text in histories.oindex[case, rows]
        ]
        answers[case] = (
            found[0] if len(found) == 1 else _mean_curve(found) if record.method == "curve" else _mean_solution(found)
        )
    return answers


def _outcome(runs: xr.Dataset) -> dict[str, Any]:
    warnings = "\n".join(filter(None, runs["warnings"].values)).splitlines()
    return {
        "calls": int(runs["calls"].values.sum()),
        "status": next((str(one) for one in runs["status"].values if one != "converged"), "converged"),
        "warnings": tuple(dict.fromkeys(warnings))[:_MOST_WARNINGS],
    }


def _mean_curve(curves: list[Curve]) -> Curve:
    estimates, intervals, covs = (
        np.array([getattr(one, name) for one in curves]) for name in ("probability", "interval", "cov")
    )
    pooled = [
        pooled_interval(column, *ends.T) for column, ends in zip(estimates.T, intervals.swapaxes(0, 1), strict=True)
    ]
    cov = np.sqrt(np.sum(covs**2, axis=0)) / len(curves)
    return replace(curves[0], probability=estimates.mean(axis=0), cov=cov, interval=np.clip(pooled, 0, 1))


def _mean_solution(solutions: list[Solution]) -> Solution:
    """There is none unless all repetitions have one."""
    values, intervals = np.array([one.value for one in solutions]), np.array([one.interval for one in solutions])
    if np.isnan(values).any():
        return replace(solutions[0], value=math.nan, interval=(math.nan, math.nan))
    return replace(solutions[0], value=float(values.mean()), interval=pooled_interval(values, *intervals.T))
