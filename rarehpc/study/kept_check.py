"""Whether kept solves still fit a problem: the same inputs at their points, and the same meaning without a value."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.connectors.connector import NAN_VALUES
from rarehpc.connectors.formula import Formula
from rarehpc.engine.replay import components_of, table_columns
from rarehpc.errors import ModelError
from rarehpc.model.columns import InputColumns
from rarehpc.model.input_record import names_change
from rarehpc.model.portable import Model
from rarehpc.model.problem import attempt
from rarehpc.store.solves import ERROR, HEAD, LEVEL, CaseSolves, G, is_component

_TRUSTED_SCORE = 7.0  # beyond it, a library's quantile may change with its version
_TOLERANCE = 1e-5  # of a column's spread


@dataclass(frozen=True)
class StandIn:
    """A kept solve without a value: NaN, or the infinity that stands for one."""

    value: float
    row: Floats


def kept_changes(solves: CaseSolves, model: Model) -> list[str]:
    """It calls no solver."""
    old, new = [name for name in solves.values.columns if not is_component(name)], table_columns(model)
    if old != new:
        shown = ([name for name in names[len(HEAD) :] if not name.startswith("_")] for names in (old, new))
        return [names_change(*shown)]
    for chunk in solves.values.chunks():
        for level, dim in enumerate(model.shape.dims):
            rows = chunk[chunk[:, LEVEL] == level]
            rows = rows[(np.abs(rows[:, len(HEAD) : len(HEAD) + dim]) < _TRUSTED_SCORE).all(axis=1)]
            if len(rows) and (changes := list(_row_changes(rows, level, solves, model))):
                return changes
    return []


def kept_stand_ins(solves: CaseSolves) -> list[StandIn]:
    """One of each kind."""
    found: dict[str, StandIn] = {}
    for chunk in solves.values.chunks():
        rows = chunk[~np.isnan(chunk[:, ERROR])]
        components = components_of(rows, solves.values)
        for value, is_it in (np.nan, np.isnan), (np.inf, np.isposinf), (-np.inf, np.isneginf):
            for row in rows[is_it(components).any(axis=1)][:1]:
                found.setdefault(str(value), StandIn(value, row))
    return list(found.values())


def stand_in_changes(solves: CaseSolves, model: Model, meanings: set[str]) -> list[str]:
    """An infinity that none of the `meanings` explains may be g's own, so its point is solved again."""
    for one in kept_stand_ins(solves):
        if np.isnan(one.value) or one.value in [NAN_VALUES[meaning] for meaning in meanings]:
            continue
        level = int(one.row[LEVEL])
        point = one.row[len(HEAD) : len(HEAD) + model.shape.dims[level]]
        if one.value not in attempt(model.problem, point, level).components:
            was, now = "safe" if one.value > 0 else "fail", min(meanings, default="raise")
            return [f"on_nan or on_error was {was!r}, and is now {now!r}."]
    return []


def _row_changes(rows: Floats, level: int, solves: CaseSolves, model: Model) -> Iterator[str]:
    columns, start = InputColumns(model.problem), len(HEAD) + model.shape.dim
    points = rows[:, len(HEAD) : len(HEAD) + model.shape.dims[level]]
    with np.errstate(all="ignore"):
        physical = columns.physical(points, level)
    for place, name in enumerate(columns.stored):
        yield from _column_change(f"the input {name}", rows[:, start + place], physical[:, place])
    has_value = np.isnan(rows[:, ERROR])
    if not has_value.any():
        return
    components = components_of(rows[has_value], solves.values)
    try:
        if isinstance(model.problem.levels[level].g, Formula):
            components = attempt(model.problem, points[has_value], level).components
        yield from _column_change("g, by the formula or the system,", rows[has_value, G], model.shape.g_of(components))
    except ModelError as error:
        yield f"Its kept solves no longer fit: {error}"


def _column_change(name: str, old: Floats, new: Floats) -> Iterator[str]:
    spread = np.std(old[np.isfinite(old)]) if np.isfinite(old).any() else 0.0
    is_same = np.isclose(new, old, rtol=1e-9, atol=_TOLERANCE * spread, equal_nan=True)
    for row in np.flatnonzero(~is_same)[:1]:
        yield f"At a kept solve, {name} was {old[row]:.9g}, and is now {new[row]:.9g}."
