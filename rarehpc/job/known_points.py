"""From the physical inputs of known solves to standard normal space, where the inputs' ranges allow it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.inputs.conditional import Conditional
from rarehpc.inputs.inputs import NamedInputs
from rarehpc.inputs.marginals import Marginal
from rarehpc.model.columns import InputColumns
from rarehpc.model.problem import Problem, inputs_of, to_standard

_FARTHEST = 30.0  # standard deviations
_IMPLAUSIBLE = 10.0  # no study of a probability above 1e-20 has most of its solves further out
_OTHER_UNIT = 8.0  # a factor; nearly all pairs of units differ by more, and a range is seldom narrowed by as much
_SAME_VALUE = 1e-3  # of an input's spread
_ROUNDED = 5e-4  # relative, as in a table with four digits
_MOST_ROUNDING = 1e-2  # of an input's spread
_NUMBERS_AT_ONCE = 2**22


@dataclass(frozen=True)
class Located:
    """Rows and columns are those of the given values. A row that the inputs cannot give has a point of NaN."""

    points: Floats
    culprits: Indices  # for such a row, the column that is outside its range; -1 for the others
    is_far: np.ndarray  # whether a value is outside its range, or implausibly far out in it


class Locator:
    """Takes rows with a column for each variable: the physical value of a distribution, or else the variable itself."""

    def __init__(self, problem: Problem) -> None:
        columns, inputs = InputColumns(problem), inputs_of(problem)
        self._problem, self._names = problem, columns.owners
        self._named = inputs if isinstance(inputs, NamedInputs) else None
        self._is_scalar = np.array([name in columns.scalars for name in self._names])
        self._columns = [columns.scalars[name] for name in self._names if name in columns.scalars]
        self._middle = problem.to_physical(np.zeros(problem.dim))
        self._lows, self._medians, above, self._highs = self._quantiles(np.array([-2.0, 0, 1, 2]))
        self._spreads = np.abs(above - self._medians)

    def locate(self, given: Floats) -> Located:
        points = self._in_blocks(self._standard, given)
        is_outside = np.isnan(points).any(axis=1)
        culprits = np.full(len(given), -1)
        if is_outside.any():
            moved = self._in_blocks(self._off_bounds, given[is_outside])
            points[is_outside] = self._in_blocks(self._standard, moved)
            culprits[is_outside] = self._culprits(moved)
            culprits[~np.isnan(points).any(axis=1)] = -1
        scores = np.hstack(list(self._problem.input_scores(np.nan_to_num(points)).values()))
        is_far = (np.abs(scores) > _IMPLAUSIBLE) | (culprits[:, None] == np.arange(given.shape[1]))
        return Located(points, culprits, is_far)

    def locate_for_solver(self, given: Floats, is_free: np.ndarray) -> Located:
        """The free columns are those that no solver sees. They get their medians where they are NaN or do not fit."""
        located = self.locate(self._completed(given, is_free))
        if (is_outside := located.culprits >= 0).any() and is_free.any():
            again = self.locate(self._completed(np.where(is_free, np.nan, given[is_outside]), is_free))
            located.points[is_outside], located.culprits[is_outside] = again.points, again.culprits
            located.is_far[is_outside] = again.is_far
        return located

    def _completed(self, given: Floats, is_free: np.ndarray) -> Floats:
        is_blank = np.isnan(given) & is_free
        completed = np.where(is_blank, self._medians, given)
        for column in np.flatnonzero(is_blank.any(axis=0)):
            if self._named and isinstance(self._named.parts.get(name := self._names[column]), Conditional):
                medians = self._in_blocks(partial(self._conditional_medians, self._named, name), completed)
                completed[is_blank[:, column], column] = medians[is_blank[:, column]]
        return completed

    def _conditional_medians(self, inputs: NamedInputs, name: str, given: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return inputs._conditional[name](np.zeros(len(given)), self._physical(given))

    def usual_range(self, column: int) -> tuple[float, float]:
        """About 95 % of an input's values lie in it."""
        return float(self._lows[column]), float(self._highs[column])

    def has_other_size(self, column: int, values: Floats) -> bool:
        """Whether the values differ from the input's own by a factor as between units."""
        own, size = np.mean(np.abs(self.usual_range(column))), np.median(np.abs(values))
        return bool(size > _OTHER_UNIT * own or 0 < size < own / _OTHER_UNIT)

    def _quantiles(self, scores: Floats) -> Floats:
        values = self._values(np.outer(scores, np.ones(self._problem.dim)))
        for column, name in enumerate(self._names):
            if self._named and isinstance(part := self._named.parts.get(name), Marginal):
                values[:, column] = part(scores)  # whatever its correlations
        return values

    def _physical(self, given: Floats) -> Floats:
        physical = np.repeat(self._middle, len(given), axis=0)
        physical[:, self._columns] = given[:, self._is_scalar]
        return physical

    def _values(self, points: Floats) -> Floats:
        values = points.astype(float)
        values[:, self._is_scalar] = self._problem.to_physical(points)[:, self._columns]
        return values

    def _in_blocks(self, change: Callable[[Floats], Floats], given: Floats) -> Floats:
        """A row of physical inputs holds whole fields, so only some rows fit in memory at once."""
        blocks = np.array_split(given, min(1 + len(given) * self._middle.size // _NUMBERS_AT_ONCE, len(given)))
        return np.concatenate([change(block) for block in blocks])

    def _standard(self, given: Floats) -> Floats:
        with np.errstate(all="ignore"):
            points = np.where(self._is_scalar, to_standard(self._problem, self._physical(given)), given)
            # A value too far out for its tail to be computed is mapped to a nearer point.
            back = self._values(np.nan_to_num(points))
            is_same = np.isclose(back, given, rtol=1e-6, atol=_SAME_VALUE * self._spreads)
        is_possible = (is_same & (np.abs(points) <= _FARTHEST)).all(axis=1, keepdims=True)
        return np.where(is_possible, points, np.nan)

    def _off_bounds(self, given: Floats) -> Floats:
        """A bound has no finite score. Values on one, or rounded past it, move inwards by too little to matter."""
        moved, physical = given.copy(), self._physical(given)
        for column in np.flatnonzero(self._is_scalar):
            name, spread = self._names[column], self._spreads[column]
            if self._named is None or name in self._named.stepped:
                continue
            for inwards, bound in zip((1, -1), self._named.support(name, physical), strict=True):
                step = _SAME_VALUE * spread / 2
                rounding = np.clip(_ROUNDED * np.abs(bound), step, _MOST_ROUNDING * spread)
                with np.errstate(invalid="ignore"):
                    depth = inwards * (given[:, column] - bound)
                is_on_bound = (-rounding <= depth) & (depth < step)
                moved[:, column] = np.where(is_on_bound, bound + inwards * step, moved[:, column])
        return moved

    def _culprits(self, given: Floats) -> Indices:
        """The values replace the medians one by one. The culprit is the last to make a possible row impossible."""
        trial = np.tile(self._medians, (len(given), 1))
        culprits = np.zeros(len(given), int)
        for column in np.flatnonzero(self._is_scalar):
            culprits[~np.isnan(self._in_blocks(self._standard, trial)).any(axis=1)] = column
            trial[:, column] = given[:, column]
        is_wild = ~self._is_scalar & (np.abs(given) > _FARTHEST)
        return np.where(is_wild.any(axis=1), is_wild.argmax(axis=1), culprits)
