"""Solving points of which some may fail, without solving the others twice."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.errors import ModelError
from rarehpc.model.outputs import Outputs

_PARTS = 16  # into which a call that raised is split
_FIRST_STREAK = 3  # failures in a row that put a model in doubt if it has never worked
_LATER_STREAK = 30
_TRIES = 3  # of a point that had a value, since a solver may also break down at random


@dataclass(frozen=True)
class Attempt:
    """A row of components for each point, all NaN where the solve failed. `errors` says why, by row."""

    components: Floats
    errors: dict[int, str] = field(default_factory=dict)
    outputs: Outputs = field(default_factory=dict)  # all that the solver gave, in a problem with limits


class BrokenModelCheck:
    """Tells a model that fails at some points from one that is broken, so that the latter wastes few solves."""

    def __init__(self) -> None:
        self._streak, self._has_worked, self._is_broken = 0, False, False

    def note_success(self) -> None:
        self._streak, self._has_worked, self._is_broken = 0, True, False

    def note_failure(self, error: ModelError, solve_median: Callable[[], object]) -> None:
        """Raises the `error` if the model fails at the inputs' medians too."""
        self._streak += 1
        is_in_doubt = self._streak == _LATER_STREAK or (self._streak == _FIRST_STREAK and not self._has_worked)
        if is_in_doubt or self._is_broken:
            try:
                solve_median()
            except ModelError:
                self._is_broken = True
                raise error from error.__cause__
            self._has_worked, self._is_broken = True, False


class OutageWatch:
    """Where on_nan or on_error puts a number in place of a missing value, an outage would pass for an answer."""

    def __init__(self, must_solve: Floats | None) -> None:
        """`must_solve` is a point that stands for one with a value until there is one."""
        self._streak, self._last_solved = 0, must_solve

    def note(self, u: Floats, values: Floats, has_value: Callable[[Floats], bool]) -> None:
        """After many solves without a value, raises unless a point that had one still has."""
        solved = np.flatnonzero(np.isfinite(values).all(axis=1))
        if len(solved):
            self._streak, self._last_solved = 0, u[solved[-1]].copy()
            return
        self._streak += len(u)
        if self._streak < _LATER_STREAK or self._last_solved is None:
            return
        if not any(has_value(self._last_solved) for _ in range(_TRIES)):
            raise ModelError(
                f"The model gave no value in {self._streak:,} solves in a row, and none at a point that had one, or "
                "else at the inputs' medians. That looks like an outage, as of a licence or a disk, so on_nan and "
                "on_error do not apply. Run again once the model works."
            )
        self._streak = 0


def in_parts(rows: range) -> list[range]:
    size = -(-len(rows) // _PARTS)
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def without_warnings() -> np.errstate:
    """Far points overflow, and that is no news. An error state that the user has set to raise stays."""
    return np.errstate(**{kind: "ignore" for kind, action in np.geterr().items() if action == "warn"})  # type: ignore[arg-type]
