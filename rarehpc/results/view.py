"""The chosen cases of a study, read once for any number of plots."""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rarehpc.arrays import Floats
from rarehpc.errors import InputError
from rarehpc.estimators.methods import QUESTIONS
from rarehpc.results.summary import SUMMARIZED, Results, as_dataset, select_cases, summarize
from rarehpc.results.tables import describe_labels, is_of_method, name_cases, split_labels, unchecked_notes
from rarehpc.store.reading import open_for_reading

Cases = Sequence[int] | None
VIEWED = (*SUMMARIZED, "calls", "gradient_calls", "calls_per_level")


class NothingToPlot(InputError):
    """The results hold nothing for this plot, or not yet. The report prints the reason in its place."""


@dataclass(frozen=True)
class Unit:
    """What the estimates of some cases are divided by, so that they can share an axis."""

    name: str
    divisors: pd.Series
    reference: str  # its name in a legend
    notes: list[str]


class StudyView:
    def __init__(self, results: Results, cases: Cases = None, data: xr.Dataset | None = None) -> None:
        """`data` has the `VIEWED` variables of `results`, if they have been read already."""
        self._source = results
        self.data = as_dataset(results, VIEWED) if data is None else data
        if cases is not None:
            if np.ndim(cases) != 1 or not len(cases):
                raise InputError(f"cases = {cases!r} is not allowed. Use a list of case numbers, such as [0, 2].")
            self.data = select_cases(self.data, list(dict.fromkeys(cases)))
        self.summary = summarize(self.data)
        # An option that follows from the method sets no case apart.
        by_method = self.summary.groupby("method")
        self._varying = [
            name
            for name in split_labels(self.summary)[1]
            if self.summary[name].nunique() > 1 or by_method[name].nunique(dropna=False).max() > 1
        ]

    @cached_property
    def without_questions(self) -> "StudyView":
        """A view of the `plain` cases, of which there must be one."""
        cases = list(self.plain.index)
        return self if len(cases) == len(self.summary) else StudyView(self._source, cases, self.data)

    @property
    def plain(self) -> pd.DataFrame:
        """The summary of the cases that are neither a curve nor a search."""
        return self.summary[~self.summary["method"].isin(list(QUESTIONS))]

    @property
    def swept_in_method(self) -> list[str]:
        return [name for name in self._varying if self._is_of_method(name)]

    @property
    def swept_in_problem(self) -> list[str]:
        return [name for name in self._varying if not self._is_of_method(name)]

    def _is_of_method(self, name: str) -> bool:
        """The store says so of a user's own method, which this process may not know."""
        return self.data[name].attrs.get("of") == "method" or is_of_method(name, self.summary)

    @cached_property
    def estimated(self) -> pd.DataFrame:
        """The summary of the cases that have an estimate."""
        rows = self.summary[self.summary["mean"].notna()]
        if rows.empty:
            raise NothingToPlot("No repetition has an estimate yet.")
        return rows

    @property
    def notes(self) -> list[str]:
        """What every plot leaves out."""
        lacking = self.summary.index.difference(self.estimated.index)
        failed = int((self.data["done"].values & ~np.isfinite(self.data["probability"].values)).sum())
        notes = [f"Left out, with no estimate: {name_cases(lacking)}."] if len(lacking) else []
        if failed:
            notes.append(f"Repetitions that ended without an estimate, and are left out: {failed:,}.")
        return [*notes, *unchecked_notes(self.summary)]

    def values(self, name: str, case: int) -> Floats:
        """A variable over the repetitions that have an estimate."""
        place = self.summary.index.get_loc(case)
        return self.data[name].values[place][np.isfinite(self.data["probability"].values[place])]

    def unit(self, cases: Sequence[int]) -> Unit:
        references = self.summary["reference"][cases]
        if references.nunique() > 1 and (references > 0).all():
            return Unit("estimate / reference", references, "reference", [])
        lacking = references.index[references.isna()]
        notes = [f"No reference for {name_cases(lacking)}."] if len(lacking) else []
        name = f"reference, {references.max():.3e}" if references.nunique() == 1 else "reference"
        return Unit("estimate", pd.Series(1.0, references.index), name, notes)

    def describe(self, case: int, without: str = "") -> str:
        """What sets a case apart from the others, after its method."""
        method = self.summary["method"][case]
        varying = (
            split_labels(self.summary[self.summary["method"] == method])[1] if method in QUESTIONS else self._varying
        )
        names = ["method", *(name for name in varying if name not in ("method", without))]
        return describe_labels(self.summary.loc[case], names)

    def warnings(self) -> dict[str, list[int]]:
        """The case of each run that gave it, by warning, the most frequent first. Of an error, only its first line."""
        data, cases = self.data, defaultdict(list)
        for place, number in np.argwhere(data["done"].values & (data["warnings"].values != "")):
            text, is_error = data["warnings"].values[place, number], data["status"].values[place, number] == "error"
            for line in text.split("\n")[: 1 if is_error else None]:
                cases[line].append(int(data["case"].values[place]))
        return dict(sorted(cases.items(), key=lambda item: -len(item[1])))

    def series(self) -> list[list[int]]:
        """The groups of estimated cases that differ in `samples` alone, each in the order of that."""
        rows = self.estimated
        names = ["method", *(name for name in self._varying if name not in ("method", "samples"))]
        groups = [group for _, group in rows.groupby(names, dropna=False, sort=False)]
        return [list((group.sort_values("samples") if "samples" in rows else group).index) for group in groups]

    def histories(self, case: int, count: int) -> dict[int, list[dict[str, Any]]]:
        """Those of the first repetitions that have an estimate. No others are read."""
        data = select_cases(self.data, [case])
        rows = np.flatnonzero(np.isfinite(data["probability"].values[0]))[:count]
        if isinstance(self._source, xr.Dataset):
            texts = as_dataset(data, ["history"])["history"].values[0, rows]
        else:
            root: Any = open_for_reading(Path(self._source).expanduser())
            texts = root["history"].oindex[case, rows]
        numbers = self.data["repetition"].values[rows].tolist()
        return {number: json.loads(text or "[]") for number, text in zip(numbers, texts, strict=True)}


def view_of(results: Results | StudyView, cases: Cases = None) -> StudyView:
    return results if isinstance(results, StudyView) else StudyView(results, cases)
