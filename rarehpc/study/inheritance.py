"""The kept solves of a store's other cases, for a curve or a search on a plain g to learn from."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.engine.replay import components_of
from rarehpc.estimators.protocol import Solves
from rarehpc.inputs.variation import Variation
from rarehpc.job.cases import Case, Inherited
from rarehpc.model.portable import Model
from rarehpc.store.solves import HEAD, LEVEL, CaseSolves, G
from rarehpc.store.table import Table

_MOST_ROWS = 2000  # of each case; the regression keeps fewer still
_ROUNDING = 1e-9


def variation_in(note: Mapping[str, Any]) -> Variation | None:
    return Variation(**note["variation"]) if note.get("variation") else None


def inherited(case: Case, notes: Mapping[str, Any], solves: Mapping[str, CaseSolves], has_begun: bool) -> Inherited:
    """Both are by the cases' keys. A run that has begun keeps to the rows it had then, so that it can be replayed."""
    if has_begun:
        rows = [(key, count) for key, count in notes[case.keys[0]].get("inherits", ()) if key in solves]
    else:
        rows = [
            (key, len(solves[key].values))
            for key, note in notes.items()
            if note.get("setting") == case.setting and key in solves and _fits(variation_in(note), case.model)
        ]
    found = [_converted(solves[key].values, count, variation_in(notes[key]), case.model) for key, count in rows]
    return Inherited(tuple(rows), tuple(one for one in found if len(one.points)))


def _fits(variation: Variation | None, model: Model) -> bool:
    return variation is None or (model.variation is not None and variation.over == model.variation.over)


def _converted(table: Table, count: int, variation: Variation | None, model: Model) -> Solves:
    finest = 0 if variation else len(model.plain.levels) - 1
    rows, start = np.empty((0, len(table.columns))), 0
    for chunk in table.chunks():
        chunk, start = chunk[: max(count - start, 0)], start + len(chunk)
        rows = np.vstack([rows, chunk[(chunk[:, LEVEL] == finest) & np.isfinite(chunk[:, G])]])[-_MOST_ROWS:]
    if not len(rows):
        return Solves(np.empty((0, model.shape.dim)), model.shape.finest, np.empty((0, 1)))
    end = len(HEAD) + model.plain.dim
    points, components = rows[:, len(HEAD) : end], components_of(rows, table)
    if model.variation is None:
        return Solves(points, finest, components)
    values: Floats = (
        np.full(len(rows), model.own_value) if variation is None else np.vectorize(variation.value)(rows[:, end])
    )
    positions = np.vectorize(model.variation.position, otypes=[float])(values)
    is_inside = np.abs(positions) <= 1 + _ROUNDING
    return Solves(np.column_stack([points, np.clip(positions, -1, 1)])[is_inside], 0, components[is_inside])
