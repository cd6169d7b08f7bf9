"""The curves and solutions in a store."""

import json
import math
import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr

from rarehpc.estimators.result import UNCHECKED
from rarehpc.results.answers import Curve, Solution, curve_of, solution_of
from rarehpc.results.pooling import pooled_interval, pooled_rows
from rarehpc.store.case_texts import DETAILS, read_case_texts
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
    details = read_case_texts(root, DETAILS, questions)
    answers: dict[int, Curve | Solution] = {}
    for case in questions:
        record, runs = manifest.cases[case], data.sel(case=case)
        statuses = runs["status"].values
        rows = np.flatnonzero(pooled_rows(runs["done"].values & (statuses != "error"), statuses)[0])
        if not len(rows):
            continue
        options = record.options | {
            name.removeprefix("method_"): value for name, value in record.options.items() if name.startswith("method_")
        }
        outcome = _outcome(runs.isel(repetition=rows)) | {"seed": options.get("estimate_seed")}
        outcome["units"] = details.get(case, {}).get("units", {})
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
    is_checked = curves[0].status != UNCHECKED
    pooled = [
        pooled_interval(column, lows, highs, is_checked)
        for column, lows, highs in zip(estimates.T, *intervals.T, strict=True)
    ]
    cov = np.sqrt(np.sum(covs**2, axis=0)) / len(curves) if is_checked else covs.mean(axis=0)
    governing = tuple(map(_any_of, zip(*(one.governing for one in curves if one.governing), strict=True)))
    mean = estimates.mean(axis=0)
    return replace(curves[0], probability=mean, cov=cov, interval=np.clip(pooled, 0, 1), governing=governing)


def _mean_solution(solutions: list[Solution]) -> Solution:
    """There is none unless all repetitions have one."""
    values, intervals = np.array([one.value for one in solutions]), np.array([one.interval for one in solutions])
    if np.isnan(values).any():
        return replace(solutions[0], value=math.nan, interval=(math.nan, math.nan))
    interval = pooled_interval(values, intervals[:, 0], intervals[:, 1], solutions[0].status != UNCHECKED)
    governing = _any_of(one.governing for one in solutions)
    return replace(solutions[0], value=float(values.mean()), interval=interval, governing=governing)


def _any_of(governing: Iterable[tuple[str, ...]]) -> tuple[str, ...]:
    """The modes that may govern in any of the repetitions."""
    return tuple(dict.fromkeys(name for names in governing for name in names))
