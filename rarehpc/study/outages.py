"""Which kept solves without a value get another try, since their cause may have passed.

Those are *set aside*: the table keeps them, but no replay sees them. The notes of the store say up to which row.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.cluster.pool import Pool
from rarehpc.engine.replay import SetAside, rows_set_aside
from rarehpc.errors import ModelError
from rarehpc.job.cases import Case
from rarehpc.store.solves import ERROR, HEAD, LEVEL, REPETITION, CaseSolves
from rarehpc.study.spot_check import solve_points

_STREAK = 3  # so many solves in a row without a value look like an outage, as do the last of a run
_SUMMARY = [("repetition", int), ("has_no_value", bool), ("distance", float), ("case", int), ("row", int)]


class Outages:
    def __init__(self, solves: Mapping[str, CaseSolves], notes: Mapping[str, Any]) -> None:
        """`solves` is by the key of the case."""
        self._solves = solves
        self.set_aside: SetAside = {
            key: {number: {of: rows for of, rows in marks.items() if of in solves} for number, marks in noted.items()}
            for key, noted in notes.get("set_aside", {}).items()
        }

    def retry(self, case: Case, ended_in_error: np.ndarray, is_due: bool, pool: Callable[[], Pool]) -> list[int]:
        """Sets aside the solves without a value that are to be made again, and returns their repetitions.

        That is so if it `is_due` anyway, or after an error. A run that ended otherwise, or was interrupted, may have
        gone through an outage too. Then one solve tells, where a fault of the model itself is least likely.
        """
        keys = [key for key in case.keys if key in self._solves]
        if not any(len(self._solves[key].errors) for key in keys):
            return []
        summary = self._summary(case, keys)
        summary = summary[summary["repetition"] < len(ended_in_error)]
        numbers = np.unique(summary["repetition"][summary["has_no_value"]])
        suspects = summary[_is_in_streak(summary) & ~ended_in_error[summary["repetition"]]]
        if not is_due and len(suspects):
            nearest = suspects[suspects["distance"].argmin()]
            is_due = _has_value_now(self._solves[keys[nearest["case"]]].values.row(nearest["row"]), case, pool())
        chosen: list[int] = (numbers if is_due else numbers[ended_in_error[numbers]]).tolist()
        for number in chosen:
            self.set_aside.setdefault(case.key, {})[str(number)] = {key: len(self._solves[key].values) for key in keys}
        return chosen

    def _summary(self, case: Case, keys: list[str]) -> np.ndarray:
        """Of the solves that are not set aside yet, repetition by repetition in the order in which they came."""
        parts = [np.empty(0, _SUMMARY)]
        for place, key in enumerate(keys):
            start = 0
            for chunk in self._solves[key].values.chunks():
                part = np.empty(len(chunk), _SUMMARY)
                part["repetition"], part["has_no_value"] = chunk[:, REPETITION], ~np.isnan(chunk[:, ERROR])
                part["distance"] = np.nansum(chunk[:, len(HEAD) : len(HEAD) + case.model.shape.dim] ** 2, axis=1)
                part["case"], part["row"] = place, np.arange(start, start + len(chunk))
                numbers, of_row = np.unique(part["repetition"], return_inverse=True)
                ends = np.array([rows_set_aside(self.set_aside, case, number, key) for number in numbers.tolist()])
                parts.append(part[~part["has_no_value"] | (part["row"] >= ends[of_row])])
                start += len(chunk)
        summary = np.concatenate(parts)
        return summary[summary["repetition"].argsort(kind="stable")]


def _is_in_streak(summary: np.ndarray) -> np.ndarray:
    """Which rows belong to a stretch without values that looks like an outage."""
    has_no_value = summary["has_no_value"]
    is_last = np.diff(summary["repetition"], append=-1) != 0
    ends_stretch = is_last | np.diff(has_no_value, append=False)
    stretch = np.cumsum(ends_stretch) - ends_stretch
    return has_no_value & ((np.bincount(stretch)[stretch] >= _STREAK) | np.isin(stretch, stretch[is_last]))


def _has_value_now(row: Floats, case: Case, pool: Pool) -> bool:
    level = int(row[LEVEL])
    point = row[len(HEAD) : len(HEAD) + case.model.shape.dims[level]]
    try:
        return bool(np.isfinite(solve_points([(point, level)], case.model, pool, tolerant=True)[0]).all())
    except ModelError:
        return False
