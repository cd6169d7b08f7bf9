"""What a store holds before a job adds to it."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from rarehpc.store.case_texts import STATEMENTS, read_case_texts
from rarehpc.store.layout import read_manifest
from rarehpc.store.reading import open_for_reading, read_variable
from rarehpc.store.solves import CaseSolves, read_notes, read_solves


def results_mask(status: np.ndarray, done: np.ndarray) -> np.ndarray:
    """The rows to keep. One that holds an error is run again."""
    return done & (status != "error")


def cases_with_work(results: np.ndarray, solves: Mapping[int, CaseSolves]) -> np.ndarray:
    """Which have an estimate, or a kept solve with a value."""
    has_work: np.ndarray = results.any(axis=1)
    for place, kept in solves.items():
        has_work[place] = has_work[place] or kept.has_values
    return has_work


class Contents:
    """Each part is read when it is first needed. Cases are given by their numbers."""

    def __init__(self, store: Path) -> None:
        self.manifest, self._root = read_manifest(store), open_for_reading(store)

    @cached_property
    def solves(self) -> dict[int, CaseSolves]:
        return read_solves(self._root)

    @cached_property
    def notes(self) -> dict[str, Any]:
        return read_notes(self._root)

    @cached_property
    def has_work(self) -> np.ndarray:
        status, done = (read_variable(self._root, self.manifest, name) for name in ("status", "done"))
        return cases_with_work(results_mask(status, done), self.solves)

    @cached_property
    def has_error(self) -> np.ndarray:
        has_error: np.ndarray = (read_variable(self._root, self.manifest, "status") == "error").any(axis=1)
        return has_error

    @cached_property
    def editions(self) -> dict[int, dict[str, Any]]:
        """The statements of the cases that have limits and work, the newest first."""
        statements = read_case_texts(self._root, STATEMENTS, np.flatnonzero(self.has_work)[::-1].tolist())
        return {place: statement for place, statement in statements.items() if "edition" in statement}
