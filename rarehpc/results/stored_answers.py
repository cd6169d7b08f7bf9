"""The curves and solutions in a store."""

import json
import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rarehpc.results.answers import Curve, Solution, curve_of, solution_of
from rarehpc.results.pooling import pooled_interval
from rarehpc.store.layout import read_manifest
from rarehpc.store.reading import open_for_reading, read_variable

_READERS = {"curve": curve_of, "solve-for": solution_of}
_MOST_WARNINGS = 10


def open_answers(store: str | os.PathLike[str]) -> dict[int, Curve | Solution]:
    """By the number of its case, each curve and solution of a store that has a finished repetition.

    Several repetitions give their mean, with the interval of that mean.
    """
    path = Path(store).expanduser()
    manifest, root = read_manifest(path), open_for_reading(path)
    cases = {place: record for place, record in enumerate(manifest.cases) if record.method in _READERS}
    if not cases:
        return {}
    done, calls, status, warnings = (
        read_variable(root, manifest, name) for name in ("done", "calls", "status", "warnings")
    )
    histories: Any = root.get("history")
    answers: dict[int, Curve | Solution] = {}
    for place, record in cases.items():
        rows = np.flatnonzero(done[place] & (status[place] != "error"))
        if not len(rows):
            continue
        options = record.options | {
            name.removeprefix("method_"): value for name, value in record.options.items() if name.startswith("method_")
        }
        outcome = {
            "calls": int(calls[place, rows].sum()),
            "status": next((str(one) for one in status[place, rows] if one != "converged"), "converged"),
            "warnings": tuple(dict.fromkeys("\n".join(filter(None, warnings[place, rows])).splitlines()))[
                :_MOST_WARNINGS
            ],
            "seed": options.get("estimate_seed"),
        }
        found: list[Any] = [
            _READERS[record.method](json.loads(text), options, **outcome) for text in histories.oindex[place, rows]
        ]
        answers[place] = (
            found[0] if len(found) == 1 else _mean_curve(found) if record.method == "curve" else _mean_solution(found)
        )
    return answers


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
