"""Solves that were made elsewhere, for a run to learn from."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.errors import InputError, ModelError
from rarehpc.estimators.protocol import Solves
from rarehpc.estimators.questions.options import Question
from rarehpc.job.known_outputs import read_outputs
from rarehpc.job.known_points import Locator
from rarehpc.job.known_positions import SAME_CONSTANT, Positions, positions_of
from rarehpc.job.tables.header import Wanted
from rarehpc.job.tables.reading import read_table
from rarehpc.job.tables.sheet import Sheet
from rarehpc.model.columns import InputColumns, margins_at
from rarehpc.model.outputs import Outputs
from rarehpc.model.problem import Problem, Shape, shape_of
from rarehpc.model.statement import MEANINGS, meanings_of
from rarehpc.store.solves import column_of, component_columns

_MOST_COMPONENTS = 10_000


@dataclass(frozen=True, eq=False)
class Known:
    solves: tuple[Solves, ...]
    digest: str  # of the numbers as they were given
    warnings: tuple[str, ...] = ()


class _Selection:
    """The rows that are still in use, and a warning for each reason to leave some out."""

    def __init__(self, sheet: Sheet, is_used: np.ndarray) -> None:
        self._sheet, self.is_used = sheet, is_used
        self.warnings: list[str] = []

    def leave_out(self, rows: Indices, reason: str, first: str) -> None:
        """`first` says what the first of these rows holds."""
        self.is_used[rows] = False
        count, which = ("1 known solve", "It") if len(rows) == 1 else (f"{len(rows):,} known solves", "The first")
        told = f"left out {count}, where {reason}. {which} is in {self._sheet.places[rows[0]]}, with {first}."
        if not self.is_used.any():
            name = self._sheet.name
            raise InputError(f"{name} has no row to learn from: {told} Give other solves, or leave out known.")
        self.warnings.append(f"{self._sheet.name}: {told}")


def read_known(source: Any, problem: Problem, folder: Path = Path(), question: Question | None = None) -> Known:
    """From a DataFrame or a file with the columns of `open_solves`.

    With a `question` that varies a quantity of the problem, they are solves of the varied problem.
    """
    shape, inputs = shape_of(problem), InputColumns(problem)
    over = question.over if question else None
    seen = None if shape.limits is None else shape.limits.solver_inputs
    is_free = np.zeros(problem.dim, bool) if seen is None else ~inputs.are_owned_by(seen)
    needed, optional = _input_columns(inputs, is_free, over)
    outputs: Outputs = {}
    if shape.limits is None:
        sheet = read_table(source, "known", _wanted(shape, needed, optional), folder)
        results = _components(sheet, shape)
        selection = _with_values(sheet, ~np.isnan(results).all(axis=1), "g")
    elif shape.limits.outputs:
        sheet, outputs = read_outputs(source, shape.limits.outputs, needed, optional, folder)
        flat = [values.reshape(len(values), math.prod(values.shape[1:])) for values in outputs.values()]
        results = np.hstack(flat)
        selection = _with_values(sheet, np.all([~np.isnan(one).all(axis=1) for one in flat], axis=0), "an output")
        _warn_of_lost_failures(sheet, problem, selection)
    else:
        raise InputError("known: the limits use no output of a solver, so there is nothing to learn. Leave it out.")

    levels, positions = _levels(sheet, shape, selection.is_used), None
    if question and over:
        positions = positions_of(sheet, problem, question, levels, seen is None or over in seen)
        levels = positions.levels
        _select_for_question(sheet, positions, shape, selection)
    constants = [name for name in inputs.constants if name != over and (seen is None or name in seen)]
    _check_constants(sheet, inputs, constants, levels, selection, may_leave_out=seen is not None)
    points = _points(sheet, problem, levels, positions, selection, is_free)

    def solves(problem: Problem, level: int, points: Floats, is_wanted: np.ndarray) -> Solves:
        rows = np.flatnonzero(is_wanted & selection.is_used)
        own = {name: values[rows] for name, values in outputs.items()}
        components = margins_at(problem, points[rows], level, own) if outputs else results[rows]
        if (has_none := np.isnan(components).any(axis=1)).any():
            selection.leave_out(rows[has_none], "a limit has no value", "NaN for it")
            return solves(problem, level, points, is_wanted)
        return Solves(points[rows], level, components, sheet.name, tuple(sheet.places[row] for row in rows), own)

    if positions is None:
        found = [solves(problem, level, points[:, :dim], levels == level) for level, dim in enumerate(shape.dims)]
    else:
        found = [solves(positions.problem, 0, np.column_stack([points, positions.positions]), levels == shape.finest)]
    given = [*needed, *([] if outputs else _wanted(shape, [], []).needed)]
    digest = _digest([levels, results, *(sheet.columns[name] for name in given)], positions, selection)
    return Known(tuple(one for one in found if len(one.points)), digest, tuple(selection.warnings))


def _with_values(sheet: Sheet, has_value: np.ndarray, result: str) -> _Selection:
    selection = _Selection(sheet, has_value)
    if rows := list(sheet.words):
        selection.leave_out(np.array(rows), f"{result} is not a number", sheet.words[rows[0]])
    if not selection.is_used.any():
        raise InputError(f"{sheet.name} has no row with a value of {result}. Add some, or leave out known.")
    return selection


def _warn_of_lost_failures(sheet: Sheet, problem: Problem, selection: _Selection) -> None:
    """A table does not say whether a row without outputs broke down, or was never run."""
    rows = np.flatnonzero(~selection.is_used)
    if len(rows) and any(meanings_of(problem, name) & {"fail", "bound"} for name in MEANINGS):
        selection.warnings.append(
            f"{sheet.name}: the rows without an output ({len(rows):,}) are not used, though such a solve counts as a "
            f"failure here. The first is in {sheet.places[rows[0]]}. The run may miss their region, so that the "
            "estimate is too low. Leave out known if those solves broke down; otherwise remove the rows."
        )


def _select_for_question(sheet: Sheet, positions: Positions, shape: Shape, selection: _Selection) -> None:
    over, span = positions.question.over, positions.question.span
    if len(rows := np.flatnonzero(selection.is_used & np.isnan(positions.positions))):
        reason = f"{over} is outside the range that is asked for, {min(span):g} to {max(span):g}"
        selection.leave_out(rows, reason, f"{over} = {positions.values[rows[0]]:g}")
    # These stay selected, since the digests of stored cases include them.
    if len(rows := np.flatnonzero(selection.is_used & (positions.levels < shape.finest))):
        selection.warnings.append(
            f"{sheet.name}: a question over {over} learns from the finest level alone, and not from the known solves "
            f"of other levels ({len(rows):,}). The first is in {sheet.places[rows[0]]}."
        )


def _digest(columns: list[np.ndarray], positions: Positions | None, selection: _Selection) -> str:
    """The keys of stored cases rest on it, so a varied constant counts only where it has other values than its own."""
    if positions is not None and positions.is_other_model[selection.is_used].any():
        columns = [*columns, positions.values]
    return hashlib.sha256(np.column_stack(columns)[selection.is_used].astype("<f8").tobytes()).hexdigest()[:16]


def _input_columns(inputs: InputColumns, is_free: np.ndarray, over: str | None) -> tuple[list[str], list[str]]:
    """The needed and the optional ones. An input that only the limits use is free."""
    free = list(compress(inputs.owners, is_free))
    random = [name for name in [*inputs.scalars, *inputs.variables] if name not in (*inputs.constants, *free)]
    optional = [*free, *inputs.constants, *([over] if over else [])]
    return list(map(column_of, random)), ["level", *map(column_of, optional)]


def _wanted(shape: Shape, needed: list[str], optional: list[str]) -> Wanted:
    results = ["g"] if shape.system is None else component_columns(_MOST_COMPONENTS)
    return Wanted([*needed, *results[:2]], [*optional, *results[2:]], results, unitless=["level"])


def _components(sheet: Sheet, shape: Shape) -> Floats:
    if shape.system is None:
        return sheet.columns["g"][:, None]
    names = component_columns(sum(name.startswith("g[") for name in sheet.columns))
    if missing := [name for name in names if name not in sheet.columns]:
        raise InputError(f"{sheet.name}: there is no column {missing[0]}. Number the components from 0, with no gap.")
    components = np.column_stack([sheet.columns[name] for name in names])
    is_blank = np.isnan(components)
    for row in np.flatnonzero(is_blank.any(axis=1) & ~is_blank.all(axis=1)):
        raise sheet.error(row, f"{names[is_blank[row].argmax()]} is blank. Give all components of a solve, or none.")
    try:
        shape.system.values(np.zeros((1, len(names))))
    except ModelError:
        raise InputError(f"{sheet.name} has {len(names)} components, too few for the system. Give them all.") from None
    return components


def _levels(sheet: Sheet, shape: Shape, is_used: np.ndarray) -> Indices:
    levels = np.where(is_used, sheet.columns.get("level", shape.finest), 0)
    for row in np.flatnonzero(~np.isin(levels, range(len(shape.dims)))):
        raise sheet.error(row, f"level = {levels[row]:g} is not allowed. Use 0 to {shape.finest}, or drop the column.")
    return levels.astype(int)


def _check_constants(
    sheet: Sheet,
    inputs: InputColumns,
    constants: list[str],
    levels: Indices,
    selection: _Selection,
    may_leave_out: bool,
) -> None:
    """A solver's table may well hold the solves of several designs."""
    for level in np.unique(levels):
        expected = dict(zip(inputs.scalars, inputs.physical(np.zeros((1, len(inputs.owners))), level)[0], strict=True))
        for name in (name for name in constants if column_of(name) in sheet.columns):
            values = sheet.columns[column_of(name)]
            differs = np.abs(values - expected[name]) > SAME_CONSTANT * abs(expected[name])
            rows = np.flatnonzero(differs & selection.is_used & (levels == level))
            if len(rows) and may_leave_out:
                selection.leave_out(rows, f"{name} is not {expected[name]:g}", f"{name} = {values[rows[0]]:g}")
            elif len(rows):
                raise sheet.error(
                    rows[0],
                    f"{name} = {values[rows[0]]:g}, but the problem holds it at {expected[name]:g}. Check its unit. A "
                    f"solve at another value serves only a curve or solve_for over {name}; here, remove the row.",
                )


def _points(
    sheet: Sheet,
    problem: Problem,
    levels: Indices,
    positions: Positions | None,
    selection: _Selection,
    is_free: np.ndarray,
) -> Floats:
    """In standard normal space. The rows that the inputs cannot give are left out."""
    inputs, is_used = InputColumns(problem), selection.is_used
    blank = np.full(len(levels), np.nan)
    given = np.column_stack([sheet.columns.get(column_of(name), blank) for name in inputs.owners])
    is_scalar = np.array([name in inputs.scalars for name in inputs.owners])
    dims = np.array(shape_of(problem).dims)[levels]
    given[~is_scalar & (np.arange(problem.dim) >= dims[:, None])] = 0  # a coarse level has fewer variables
    for row, column in np.argwhere(np.isnan(given) & is_used[:, None] & ~is_free):
        raise sheet.error(row, f"{inputs.owners[column]} is blank. Give its value, or remove the row.")

    points, culprits, is_far = np.zeros(given.shape), np.full(len(given), -1), np.zeros(given.shape, bool)
    for one, rows in _problems(problem, positions, is_used):
        located = Locator(one).locate_for_solver(given[rows], is_free)
        points[rows], culprits[rows], is_far[rows] = located.points, located.culprits, located.is_far

    locator = Locator(problem)
    for column in np.flatnonzero((is_far[is_used].mean(axis=0) > 0.5) & ~is_free).tolist():
        values, row = given[is_used, column], is_far[:, column].argmax()
        if np.all(culprits[is_used] == column) or locator.has_other_size(column, values):
            name, (low, high) = inputs.owners[column], locator.usual_range(column)
            raise sheet.error(
                row,
                f"{name} = {given[row, column]:g} is outside the range of that input, and the column "
                f"{sheet.titles[column_of(name)]!r} seems to be in another unit: it runs from {values.min():.4g} to "
                f"{values.max():.4g}, and the input mostly from {low:.4g} to {high:.4g}. Convert it to the problem's "
                "unit. If the unit is right, remove the rows that are outside.",
            )
    if len(rows := np.flatnonzero(culprits >= 0)):
        first = f"{inputs.owners[culprits[rows[0]]]} = {given[rows[0], culprits[rows[0]]]:g}"
        selection.leave_out(rows, "an input is outside its range", first)
    return points


def _problems(problem: Problem, positions: Positions | None, is_used: np.ndarray) -> Iterator[tuple[Problem, Indices]]:
    """Each with the rows whose inputs have its distributions."""
    if positions is None or not positions.changes_distributions:
        yield problem, np.flatnonzero(is_used)
        return
    for position in np.unique(positions.positions[is_used]).tolist():
        yield positions.problem_at(position), np.flatnonzero(is_used & (positions.positions == position))
