"""A store, read once for a summary or a report."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from rarehpc.estimators.modes import Modes
from rarehpc.estimators.result import with_unit
from rarehpc.results.answers import Curve, Solution
from rarehpc.results.mode_table import MODES, modes_by_case
from rarehpc.results.stored_answers import read_answers
from rarehpc.results.view import VIEWED, Cases, StudyView
from rarehpc.store.case_texts import DETAILS, read_case_texts
from rarehpc.store.layout import read_manifest
from rarehpc.store.reading import open_for_reading, read_dataset


class StoredStudy:
    """All parts rest on one reading of the manifest and the results, so they agree while a run writes to the store."""

    def __init__(self, store: Path, cases: Cases = None) -> None:
        self.store = store.expanduser()
        self.manifest = read_manifest(self.store)
        self._root = open_for_reading(self.store)
        self.view = StudyView(self.store, cases, read_dataset(self._root, self.manifest, (*VIEWED, MODES)))

    @cached_property
    def answers(self) -> dict[int, Curve | Solution]:
        return read_answers(self._root, self.manifest, self.view.data)

    @cached_property
    def modes(self) -> dict[int, Modes]:
        """Of the plain cases that have several."""
        found = modes_by_case(self.view.data.sel(case=list(self.view.plain.index)))
        return {case: modes for case, modes in found.items() if len(modes) > 1}

    @cached_property
    def details(self) -> dict[int, dict[str, Any]]:
        summary = self.view.summary
        return read_case_texts(self._root, DETAILS, summary.index[summary["done"] > 0])

    def title_of(self, case: int) -> str:
        """For a case's `details`. Empty where there is just one run."""
        parts = [f"Case {case}: {self.view.describe(case)}"] if len(self.view.summary) > 1 else []
        if self.view.summary["done"][case] > 1:
            parts.append("first repetition")
        if (answer := self.answers.get(case)) is not None:
            if isinstance(answer, Solution):
                value = answer.measured_at
            else:
                value = answer.values[np.argmin(np.where(answer.probability > 0, answer.probability, np.inf))]
            if np.isfinite(value):
                parts.append(with_unit(f"at {answer.over or 'threshold'} = {value:.4g}", answer.unit))
        text = ", ".join(parts)
        return text[:1].upper() + text[1:]
