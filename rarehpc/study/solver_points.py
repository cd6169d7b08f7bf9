"""From the physical inputs of kept solves to the points at which a model gives its solver the same."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from functools import cache
from itertools import compress

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.inputs.variation import VariedInputs
from rarehpc.job.known_points import Locator
from rarehpc.model.columns import InputColumns
from rarehpc.model.portable import Model
from rarehpc.model.problem import inputs_of
from rarehpc.model.varying import fixed_at
from rarehpc.store.solves import column_of

_POSITIONS = 5
_SAME_CONSTANT = 1e-10
_SAME_VALUE = 1e-6  # of a random input, on its way to standard normal space and back


class SolverPoints:
    """For one level. It counts in `left_out`, by the reason, the solves that have no such point."""

    def __init__(self, model: Model, level: int, solver_inputs: Collection[str], left_out: Counter[str]) -> None:
        self._model, self._level, self._solver_inputs, self._left_out = model, level, solver_inputs, left_out
        self._inputs = InputColumns(model.plain)
        self._is_seen = self._inputs.are_owned_by(solver_inputs)
        self._plain = Locator(model.plain)
        self._at_position = cache(lambda position: Locator(fixed_at(model.problem, position)))
        self._met: set[bytes] = set()

    def of(self, columns: Mapping[str, Floats]) -> tuple[Indices, Floats]:
        """The rows of a table that have a point, and their points."""
        points = self._located(columns)
        fits = ~np.isnan(points).any(axis=1)
        self._left_out["with an input outside its range"] += int(np.sum(~fits))
        dim, inputs = self._model.shape.dims[self._level], InputColumns(self._model.problem)
        with np.errstate(all="ignore"):
            physical = inputs.physical(np.nan_to_num(points[:, :dim]), self._level)
        for name, values in zip(inputs.stored, physical.T, strict=True):
            if name in self._solver_inputs:
                old, is_constant = columns[column_of(name)], name in inputs.constants
                rounding = _SAME_CONSTANT * np.abs(old) if is_constant else _SAME_VALUE * (np.abs(old) + old.std())
                is_same = np.abs(values - old) <= rounding
                self._left_out[f"at other values of {name}"] += int(np.sum(fits & ~is_same))
                fits &= is_same
        finer_terms = [column for column in self._inputs.variables.values() if column >= dim and self._is_seen[column]]
        rows = np.flatnonzero(fits & ~points[:, finer_terms].any(axis=1))
        return rows, points[rows, :dim]

    def are_new(self, columns: Sequence[str], rows: Floats) -> np.ndarray:
        """Whether the solver's inputs are met for the first time. Runs with one seed begin with the same."""
        constants = [name for name in self._inputs.constants if name in self._solver_inputs]
        names = map(column_of, [*compress(self._inputs.owners, self._is_seen), *constants])
        is_new = np.zeros(len(rows), bool)
        for number, row in enumerate(rows[:, [columns.index(name) for name in names if name in columns]]):
            is_new[number] = row.tobytes() not in self._met
            self._met.add(row.tobytes())
        return is_new

    def _located(self, columns: Mapping[str, Floats]) -> Floats:
        """NaN where the random inputs cannot have these values."""
        model, blank, is_free = self._model, np.full(len(columns["level"]), np.nan), ~self._is_seen
        given = np.column_stack([columns.get(column_of(name), blank) for name in self._inputs.owners])
        variables = list(self._inputs.variables.values())
        given[:, variables] = np.nan_to_num(given[:, variables])  # a coarse level has fewer
        if not isinstance(varied := inputs_of(model.problem), VariedInputs):
            return self._plain.locate_for_solver(given, is_free).points
        # Where the solver does not see what is varied, a solve holds at any position, and so at the nearest.
        variation = varied.variation
        values = np.nan_to_num(columns.get(column_of(variation.over), blank), nan=varied.own_value)
        nearest = np.clip(values, variation.low, variation.high).tolist()
        positions = np.clip(list(map(variation.position, nearest)), -1, 1)
        holds_anywhere = varied.changes_distributions or variation.over not in self._solver_inputs
        if holds_anywhere and np.isinf(columns["g"]).any():
            # Beside solves without outputs the limits are learnt directly, and one position says nothing of the others.
            positions = np.resize(np.linspace(-1, 1, _POSITIONS), len(positions))
        if not varied.changes_distributions:
            return np.column_stack([self._plain.locate_for_solver(given, is_free).points, positions])
        points = np.empty(given.shape)
        for position in np.unique(positions).tolist():
            rows = positions == position
            points[rows] = self._at_position(position).locate_for_solver(given[rows], is_free).points
        return np.column_stack([points, positions])
