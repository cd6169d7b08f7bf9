"""The kept solves of one solver, from any cases of a store, as solves of the problem that is asked about now."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.connectors.connector import NAN_VALUES
from rarehpc.estimators.protocol import Solves
from rarehpc.job.cases import Case, Inherited
from rarehpc.model.columns import margins_at
from rarehpc.model.input_record import part_changes
from rarehpc.model.outputs import stack_outputs
from rarehpc.model.portable import Model
from rarehpc.model.statement import MEANINGS, Statement, statement_of
from rarehpc.store.solves import LEVEL, CaseSolves, G
from rarehpc.study.contents import Contents
from rarehpc.study.solver_points import SolverPoints

_MOST_ROWS_OF_A_CASE = 2000  # so that plain sampling does not crowd out the solves that were chosen to learn from
_MOST_ROWS = 20_000
_MOST_NUMBERS = 2**24  # of outputs


def inherited_from_solver(case: Case, contents: Contents, rows: Sequence[Sequence[Any]] | None) -> Inherited:
    """`rows` has the key and the number of rows of each case to take them from. By default these are all there are."""
    assert case.edition is not None and case.model.shape.limits is not None
    places = {record.key: place for place, record in enumerate(contents.manifest.cases)}
    counts = _all_rows(contents) if rows is None else {places[key]: count for key, count in rows}
    solvers = case.edition.solvers[-len(case.model.shape.dims) :]  # a varied problem has only the finest
    readers = [_Reader(case.model, level, solver, contents) for level, solver in enumerate(solvers)]
    found = [reader.read(counts, case.model.shape.limits.outputs) for reader in readers]
    of_others = [place for place in counts if set(solvers).isdisjoint(contents.editions[place]["solvers"])]
    left_out = Counter({"of another solver": sum(counts[place] for place in of_others)}) + readers[-1].left_out
    return Inherited(
        tuple((contents.manifest.cases[place].key, count) for place, count in counts.items()),
        tuple(filter(None, found)),
        tuple(f"{count:,} {reason}" for reason, count in left_out.items()),
    )


def spots_of_solver(solver: str, case: Case, level: int, contents: Contents) -> Solves | None:
    """Two solves to check it by, with their short outputs: the most central, and the one nearest to failure."""
    assert case.model.shape.limits is not None
    reader = _Reader(case.model.with_variation(None), level, solver, contents)
    for place, count in _all_rows(contents).items():
        kept = contents.solves[place].outputs.kept
        names = [name for name in kept if kept[name].array is None]
        solves = reader.read({place: count}, list(dict.fromkeys([*case.model.shape.limits.outputs, *names])))
        if solves and (has_value := np.isfinite(solves.components).all(axis=1)).any():
            solves = solves.chosen(np.flatnonzero(has_value))
            rows = [np.linalg.norm(solves.points, axis=1).argmin(), np.abs(solves.components.min(axis=1)).argmin()]
            return solves.chosen(np.unique(rows))
    return None


def _all_rows(contents: Contents) -> dict[int, int]:
    with_solver = [place for place, statement in contents.editions.items() if statement["solvers"]]
    kept = {place: contents.solves[place] for place in with_solver if place in contents.solves}
    return {place: len(solves.values) for place, solves in kept.items() if solves.has_values}


class _Reader:
    """For one level of a model."""

    def __init__(self, model: Model, level: int, solver: str, contents: Contents) -> None:
        self._model, self._level, self._solver, self._contents = model, level, solver, contents
        self._statement = statement_of(model.plain)
        self._plain_level = level if model.variation is None else len(model.plain.levels) - 1
        self._solver_inputs = self._statement["solver_inputs"][self._plain_level]
        self.left_out: Counter[str] = Counter()  # by the reason
        self._points = SolverPoints(model, level, self._solver_inputs, self.left_out)

    def read(self, counts: Mapping[int, int], names: Sequence[str]) -> Solves | None:
        """From so many first rows of each case, with the outputs of these names. If they are too many, the newest."""
        blocks: list[Solves] = []
        room = _MOST_ROWS
        for place, count in counts.items():
            kept = self._contents.solves[place]
            width = sum(math.prod(one.shape) for name, one in kept.outputs.kept.items() if name in names)
            room = min(room, _MOST_NUMBERS // max(width, 1))
            end = max(room - _MOST_ROWS_OF_A_CASE, 0)
            for rows, numbers in self._rows_of_solver(place, count, names):
                if room == end:
                    break
                if len((block := self._converted(place, rows, numbers, names, room - end)).points):
                    blocks.append(block)
                    room -= len(block.points)
        return _joined(blocks) if blocks else None

    def _rows_of_solver(self, place: int, count: int, names: Sequence[str]) -> Iterator[tuple[Floats, Indices]]:
        """With their numbers, chunk by chunk from the end."""
        old, kept = self._contents.editions[place], self._contents.solves[place]
        is_varied = self._contents.notes["cases"][self._contents.manifest.cases[place].key]["variation"]
        levels = range(len(old["solvers"]))
        misfits = {
            in_table: self._misfit(old, level, kept, names)
            for in_table, level in enumerate(levels[-1:] if is_varied else levels)
            if old["solvers"][level] == self._solver
        }
        for chunk in reversed(range(kept.values.chunk_count if misfits else 0)):
            first = kept.values.first_row(chunk)
            rows = kept.values.chunk(chunk)[: max(count - first, 0)]
            for level, misfit in misfits.items():
                places = np.flatnonzero(rows[:, LEVEL] == level)
                if misfit:
                    self.left_out[misfit] += len(places)
                elif len(places):
                    yield rows[places], first + places

    def _misfit(self, old: Statement, level: int, kept: CaseSolves, names: Sequence[str]) -> str:
        """Why no solve of that level of a case is of use, if none is."""
        if old["solver_inputs"][level] != self._solver_inputs:
            return f"whose solver got other inputs ({', '.join(old['solver_inputs'][level]):.200})"
        before, now = _fields(old, level), _fields(self._statement, self._plain_level)
        for name in self._solver_inputs:
            if (name in before) != (name in now) or (name in now and any(part_changes({name: before[name]}, now))):
                return f"with another field {name}"
        for name in (name for name in names if name not in kept.outputs.kept):
            return f"without an output {name} (they have {', '.join(kept.outputs.kept):.200})"
        return ""

    def _converted(self, place: int, rows: Floats, numbers: Indices, names: Sequence[str], most: int) -> Solves:
        kept = self._contents.solves[place]
        places, points = self._points.of(dict(zip(kept.values.columns, rows.T, strict=True)))
        places, points = places[-most:], points[-most:]
        outputs = kept.outputs_at(names, rows[places], numbers[places])
        components = margins_at(self._model.problem, points, self._level, outputs)
        stand_ins = self._stand_ins(place, rows[places, G], numbers[places])
        components = np.where(np.isnan(components), stand_ins[:, None], components)
        with_value = np.flatnonzero(~np.isnan(components).any(axis=1))
        is_new = self._points.are_new(kept.values.columns, rows[places[with_value]])
        return Solves(points, self._level, components, outputs=outputs).chosen(with_value[is_new])

    def _stand_ins(self, place: int, old_g: Floats, numbers: Indices) -> Floats:
        """For each row, what on_nan or on_error now puts in place of a missing value; NaN where that is not known.

        A solve that counts as a failure may be all that shows a region of collapse. Its old g tells which of the two
        settings applies. Those that may be due to an outage are not used.
        """
        old, now = self._contents.editions[place], self._statement["levels"][self._plain_level]
        was = old["levels"][old["solvers"].index(self._solver)]
        stand_ins = np.full(len(old_g), NAN_VALUES[now["on_nan"]])
        for value, rows in (np.nan, np.isnan(old_g)), (-np.inf, old_g == -np.inf), (np.inf, old_g == np.inf):
            settings = [name for name in MEANINGS if np.array_equal(NAN_VALUES[was[name]], value, equal_nan=True)]
            meant = np.unique([NAN_VALUES[now[name]] for name in settings])
            stand_ins[rows] = meant[0] if len(meant) == 1 else np.nan
        key, set_aside = self._contents.manifest.cases[place].key, self._contents.notes.get("set_aside", {})
        end = max((marks.get(key, 0) for noted in set_aside.values() for marks in noted.values()), default=0)
        return np.where(self._contents.has_error[place] | (numbers < end), np.nan, stand_ins)


def _fields(statement: Statement, level: int) -> dict[str, Any]:
    parts = statement["inputs"]["parts"] | statement["levels"][level]["inputs"]
    return {name: part for name, part in parts.items() if part["kind"] == "field"}


def _joined(blocks: list[Solves]) -> Solves:
    """Those whose outputs have the shapes of the newest. An edit that was vouched for may have changed one."""
    shapes = [[values.shape[1:] for values in block.outputs.values()] for block in blocks]
    blocks = [block for block, shape in zip(blocks, shapes, strict=True) if shape == shapes[0]]
    points, components = np.vstack([one.points for one in blocks]), np.vstack([one.components for one in blocks])
    outputs = stack_outputs([one.outputs for one in blocks], [len(one.points) for one in blocks])
    return Solves(points, blocks[0].level, components, outputs=outputs)
