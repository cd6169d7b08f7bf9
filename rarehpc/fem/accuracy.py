"""Refining and judging the solution of a linear system, in a way that no field's unit can change.

The backward error is that of Oettli and Prager, with each value replaced by the largest of its field. So a value that
happens to be zero needs no digits of its own, and a field that is small beside another keeps all of its own. See
Higham, "Accuracy and Stability of Numerical Algorithms", chapters 7 and 12.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from rarehpc.arrays import Floats, Indices

Solve = Callable[[Floats], Floats]

_ROUNDING = np.finfo(float).eps / 2
_AIMED_BACKWARD_ERROR, _LARGEST_BACKWARD_ERROR = 1e-14, 1e-12
_MOST_SOLVES = 6
_LARGEST_RESIDUAL = 1e-6  # of the load
_LARGEST_ERROR_BOUND = 0.05  # of a field; the real error is a few times smaller, and a singular matrix has 1 or more
_CANCELLED = 1e-12  # a field this small beside the terms that drive it is zero but for rounding
_TINY = 1e-100  # stands for the size of a field that is zero


class Equations:
    """`rows` are this rank's rows of the matrix. Vectors are whole; `gather` joins the ranks' parts of one."""

    def __init__(self, rows: Any, load: Floats, fields: Indices, gather: Callable[[Floats], Floats]) -> None:
        self._rows, self._load, self._fields, self._gather = rows, load, fields, gather
        self._absolute_rows = abs(rows)
        self._field_count = int(fields.max()) + 1
        # For each row, the sum of its absolute entries in each field's columns.
        self._sums = np.column_stack([self._absolute_times(fields == field) for field in range(self._field_count)])
        self._is_driven = self._driven_fields()[fields]

    def refined(self, solve: Solve) -> tuple[Floats, bool]:
        """By iterative refinement; and whether x solves equations that differ from these only by rounding."""
        x, residual = np.zeros(len(self._load)), self._load
        for _ in range(_MOST_SOLVES):
            x = np.where(self._is_driven, x + solve(residual), 0.0)
            residual = self._residual(x)
            backward_error = np.max(np.abs(residual) / self._row_sizes(x))
            if not backward_error > _AIMED_BACKWARD_ERROR:
                break
        return x, bool(backward_error <= _LARGEST_BACKWARD_ERROR)

    def determine(self, x: Floats, solve: Solve) -> bool:
        """Whether x is more than amplified rounding, which meets the equations of a singular matrix too.

        A field that rounding can change is still accepted if the loads are balanced. It is then zero, or free in a way
        that does no work, as the pressure of an enclosed flow is.
        """
        if self._is_balanced(x, np.abs(self._load)).all():
            return True
        error_bounds = self._largest(solve(_ROUNDING * self._absolute_times(np.abs(x)) * np.sign(x)))
        is_known = error_bounds <= _LARGEST_ERROR_BOUND * self._largest(x)
        loads = np.abs(self._load) + self._absolute_times(is_known[self._fields] * np.abs(x))
        return bool(np.all(self._is_balanced(x, loads) | (self._largest(loads) == 0)))

    def scales(self, x: Floats) -> tuple[Floats, Floats]:
        """Factors for the rows and the columns that bring each equation and each field of a rough solution to one."""
        x = x if np.isfinite(x).all() else np.ones(len(x))
        return 1 / self._row_sizes(x), self._field_sizes(x)[self._fields]

    def _driven_fields(self) -> np.ndarray:
        """Those that a load reaches. The others are zero, whatever rounding a factorisation leaves in them."""
        is_driven = self._largest(self._load) > 0
        for _ in range(self._field_count - is_driven.sum()):
            is_driven |= self._largest(self._sums @ is_driven) > 0
        return is_driven

    def _is_balanced(self, x: Floats, loads: Floats) -> np.ndarray:
        """For each field. Rows count both as they are and by their size: a stiff part can mislead either way."""
        residual = self._residual(x)
        as_given, by_size = (
            self._largest(weights * residual) <= _LARGEST_RESIDUAL * self._largest(weights * loads)
            for weights in (1.0, 1 / self._row_sizes(x))
        )
        return as_given & by_size

    def _residual(self, x: Floats) -> Floats:
        return self._load - self._gather(self._rows @ x)

    def _row_sizes(self, x: Floats) -> Floats:
        sizes = self._sums @ self._field_sizes(x) + np.abs(self._load)
        return np.where(sizes == 0, 1.0, sizes)

    def _field_sizes(self, x: Floats) -> Floats:
        sizes = self._largest(x)
        terms = self._largest(self._sums @ sizes + np.abs(self._load))
        stiffnesses = self._largest(self._sums[np.arange(len(x)), self._fields])
        return np.maximum(sizes, _CANCELLED * terms / np.where(stiffnesses > 0, stiffnesses, np.inf) + _TINY)

    def _absolute_times(self, x: np.ndarray) -> Floats:
        return self._gather(self._absolute_rows @ x)

    def _largest(self, values: Floats) -> Floats:
        """The largest absolute value in each field."""
        largest = np.zeros(self._field_count)
        np.maximum.at(largest, self._fields, np.abs(values))
        return largest
