"""Solves that were made elsewhere, for a run to learn from."""

import hashlib
import os
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.errors import InputError, ModelError
from rarehpc.estimators.protocol import Solves
from rarehpc.job.sheet import Sheet, read_csv, read_frame
from rarehpc.model.columns import InputColumns
from rarehpc.model.problem import Problem, Shape, shape_of, to_standard
from rarehpc.store.solves import column_of, component_columns
from rarehpc.validation import user_path

_MOST_COMPONENTS = 10_000
_FARTHEST = 30.0  # standard deviations; a value beyond is likely to be in another unit
_SAME_CONSTANT = 1e-5  # relative; a spreadsheet may have rounded it
_NUMBERS_AT_ONCE = 2**22


@dataclass(frozen=True, eq=False)
class Known:
    solves: tuple[Solves, ...]
    digest: str  # of the numbers as they were given
    warnings: tuple[str, ...] = ()


def read_known(source: Any, problem: Problem, folder: Path = Path()) -> Known:
    """From a DataFrame or the path of a CSV file, with the columns of `open_solves`."""
    shape, inputs = shape_of(problem), InputColumns(problem)
    needed = [column_of(name) for name in [*inputs.scalars, *inputs.variables] if name not in inputs.constants]
    optional = ["level", *map(column_of, inputs.constants)]
    if shape.system is None:
        needed.append("g")
    else:
        first, second, *others = component_columns(_MOST_COMPONENTS)
        needed, optional = [*needed, first, second], [*optional, *others]
    sheet = _read(source, needed, optional, folder)
    components, levels = _components(sheet, shape), _levels(sheet, shape)
    is_solved = ~np.isnan(components).all(axis=1)
    if not is_solved.any():
        raise InputError(f"{sheet.name} has no row with a value of g. Add some, or leave out known.")
    points = _points(sheet, problem, inputs, levels)
    _check_constants(sheet, inputs, levels, problem.dim)
    solves = [
        Solves(points[rows, :dim], level, components[rows], sheet.name, tuple(compress(sheet.places, rows)))
        for level, dim in enumerate(shape.dims)
        if (rows := is_solved & (levels == level)).any()
    ]
    given = np.column_stack([levels, components, *(sheet.columns[name] for name in needed)])[is_solved]
    return Known(tuple(solves), hashlib.sha256(given.astype("<f8").tobytes()).hexdigest()[:16])


def _read(source: Any, needed: list[str], optional: list[str], folder: Path) -> Sheet:
    if isinstance(source, str | os.PathLike):
        return read_csv(user_path(os.fspath(source), folder), needed, optional)
    import pandas as pd

    if not isinstance(source, pd.DataFrame):
        raise InputError(f"known must be a pandas.DataFrame or the path of a CSV file, not a {type(source).__name__}.")
    return read_frame(source, "known", needed, optional)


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


def _levels(sheet: Sheet, shape: Shape) -> np.ndarray:
    levels = sheet.columns.get("level", np.full(len(sheet.places), shape.finest))
    for row in np.flatnonzero(~np.isin(levels, range(len(shape.dims)))):
        raise sheet.error(row, f"level = {levels[row]:g} is not allowed. Use 0 to {shape.finest}, or drop the column.")
    return levels.astype(int)


def _points(sheet: Sheet, problem: Problem, inputs: InputColumns, levels: np.ndarray) -> Floats:
    """In standard normal space."""
    dims = np.array(shape_of(problem).dims)[levels]
    given = np.column_stack([sheet.columns[column_of(name)] for name in inputs.owners])
    is_scalar = np.array([name in inputs.scalars for name in inputs.owners])
    given[~is_scalar & (np.arange(problem.dim) >= dims[:, None])] = 0  # a coarse level has fewer variables
    for row, index in np.argwhere(np.isnan(given)):
        raise sheet.error(row, f"{inputs.owners[index]} is blank. Give its value, or remove the row.")
    middle = problem.to_physical(np.zeros(problem.dim))
    columns = [inputs.scalars[name] for name in inputs.owners if name in inputs.scalars]
    places = [list(inputs.scalars).index(name) for name in inputs.owners if name in inputs.scalars]
    spreads = np.abs(problem.to_physical(np.ones(problem.dim)) - middle)[0, columns]

    def standard(rows: Floats) -> Floats:
        physical = np.repeat(middle, len(rows), axis=0)
        physical[:, columns] = rows[:, is_scalar]
        with np.errstate(all="ignore"):
            points = np.where(is_scalar, to_standard(problem, physical), rows)
            # A value too far out for its tail to be computed is mapped to a nearer point.
            back = inputs.physical(np.nan_to_num(points), -1)[:, places]
        is_same = np.isclose(back, rows[:, is_scalar], rtol=1e-6, atol=1e-3 * spreads).all(axis=1, keepdims=True)
        return np.where(is_same & (np.abs(points) <= _FARTHEST), points, np.nan)

    blocks = np.array_split(given, 1 + len(given) * middle.size // _NUMBERS_AT_ONCE)
    points = np.concatenate([standard(block) for block in blocks])
    for row in np.flatnonzero(np.isnan(points).any(axis=1)):
        # Its values replace the medians one by one. The culprit is the last to make a possible row impossible.
        trial = np.zeros((1, problem.dim))
        trial[0, is_scalar], culprit = middle[0, columns], 0
        for index in range(problem.dim):
            culprit = culprit if np.isnan(standard(trial)).any() else index
            trial[0, index] = given[row, index]
        raise sheet.error(
            row,
            f"{inputs.owners[culprit]} = {given[row, culprit]:g} is outside the range of that input. Check its unit, "
            "or remove the row.",
        )
    return points


def _check_constants(sheet: Sheet, inputs: InputColumns, levels: np.ndarray, dim: int) -> None:
    for level in np.unique(levels):
        expected = dict(zip(inputs.scalars, inputs.physical(np.zeros((1, dim)), level)[0], strict=True))
        for name in (name for name in inputs.constants if column_of(name) in sheet.columns):
            values = sheet.columns[column_of(name)]
            differs = np.abs(values - expected[name]) > _SAME_CONSTANT * abs(expected[name])
            for row in np.flatnonzero(differs & (levels == level)):
                fix = "That solve is of another model; remove the row."
                raise sheet.error(
                    row, f"{name} = {values[row]:g}, but the problem holds it at {expected[name]:g}. {fix}"
                )
