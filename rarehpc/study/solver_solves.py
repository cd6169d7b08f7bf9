"""The kept solves of one solver, from any cases of a store, as solves of the problem that is asked about now."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.estimators.protocol import Solves
from rarehpc.inputs.variation import VariedInputs
from rarehpc.job.cases import Case, Inherited
from rarehpc.job.known_points import Locator
from rarehpc.model.columns import InputColumns, margins_at
from rarehpc.model.input_record import part_changes
from rarehpc.model.outputs import stack_outputs
from rarehpc.model.portable import Model
from rarehpc.model.problem import Problem, inputs_of
from rarehpc.model.statement import Statement, statement_of
from rarehpc.model.varying import fixed_at
from rarehpc.store.solves import LEVEL, CaseSolves, G, column_of
from rarehpc.study.contents import Contents

_MOST_ROWS_OF_A_CASE = 2000  # so that plain sampling does not crowd out the solves that were chosen to learn from
_MOST_ROWS = 20_000
_MOST_NUMBERS = 2**24  # of outputs
_SAME_CONSTANT = 1e-10
_SAME_VALUE = 1e-6  # of a random input, on its way to standard normal space and back


def inherited_from_solver(case: Case, contents: Contents, rows: Sequence[Sequence[Any]] | None) -> Inherited:
    """`rows` has the key and the number of rows of each case to take them from. By default these are all there are."""
    assert case.edition is not None and case.model.shape.limits is not None
    places = {record.key: place for place, record in enumerate(contents.manifest.cases)}
    counts = _all_rows(contents) if rows is None else {places[key]: count for key, count in rows}
    levels = range(len(case.model.shape.dims))
    solvers, names = case.edition.solvers[-len(levels) :], case.model.shape.limits.outputs
    readers = [_Reader(case.model, level, solvers[level], contents) for level in levels]
    found = [solves for reader in readers if (solves := reader.read(counts, names)) is not None]
    of_others = [place for place in counts if set(solvers).isdisjoint(contents.editions[place]["solvers"])]
    left_out = Counter({"of another solver": sum(counts[place] for place in of_others)}) + readers[-1].left_out
    return Inherited(
        tuple((contents.manifest.cases[place].key, count) for place, count in counts.items()),
        tuple(found),
        tuple(f"{count:,} {reason}" for reason, count in left_out.items()),
    )


def spots_of_solver(solver: str, case: Case, level: int, contents: Contents) -> Solves | None:
    """Two solves to check it by, with their short outputs: the most central, and the one nearest to failure."""
    counts = _all_rows(contents)
    reader = _Reader(case.model.with_variation(None), level, solver, contents)
    for place in (place for place in counts if solver in contents.editions[place]["solvers"]):
        assert case.model.shape.limits is not None
        short = [name for name, output in contents.solves[place].outputs.kept.items() if output.array is None]
        names = list(dict.fromkeys([*case.model.shape.limits.outputs, *short]))
        if (solves := reader.read({place: counts[place]}, names)) is not None:
            rows = [np.linalg.norm(solves.points, axis=1).argmin(), np.abs(solves.components.min(axis=1)).argmin()]
            return _chosen(solves, np.unique(rows))
    return None


def _all_rows(contents: Contents) -> dict[int, int]:
    with_solver = [place for place, statement in contents.editions.items() if statement["solvers"]]
    kept = {place: contents.solves[place] for place in with_solver if place in contents.solves}
    return {place: len(solves.values) for place, solves in kept.items() if solves.has_values}


def _chosen(solves: Solves, rows: Indices) -> Solves:
    outputs = {name: values[rows] for name, values in solves.outputs.items()}
    return Solves(solves.points[rows], solves.level, solves.components[rows], outputs=outputs)


class _Reader:
    """For one level of a model. A solve fits it if some point gives its solver the same inputs."""

    def __init__(self, model: Model, level: int, solver: str, contents: Contents) -> None:
        self._model, self._level, self._solver, self._contents = model, level, solver, contents
        self._plain_level = level if model.variation is None else len(model.plain.levels) - 1
        self._inputs = InputColumns(model.plain)
        self._locators: dict[float | None, Locator] = {}
        self.left_out: Counter[str] = Counter()  # by the reason

    @cached_property
    def _statement(self) -> Statement:
        return statement_of(self._model.plain)

    @cached_property
    def _seen(self) -> list[str]:
        """The inputs that reach the solver."""
        return list(self._statement["solver_inputs"][self._plain_level])

    def read(self, counts: Mapping[int, int], names: Sequence[str]) -> Solves | None:
        """From so many first rows of each case, with the outputs of these names. The newest go first."""
        blocks: list[Solves] = []
        seen_before: set[bytes] = set()
        room = _MOST_ROWS
        for place, count in counts.items():
            kept = self._contents.solves[place]
            width = sum(np.prod(kept.outputs.kept[name].shape) for name in names if name in kept.outputs.kept)
            room = min(room, int(_MOST_NUMBERS // max(width, 1)))
            of_case = min(room, _MOST_ROWS_OF_A_CASE)
            for rows, numbers in self._rows_of_solver(place, count, names):
                if of_case <= 0:
                    break
                block = self._converted(kept, rows, numbers, names, of_case, seen_before)
                blocks += [block] if len(block.points) else []
                of_case, room = of_case - len(block.points), room - len(block.points)
        shapes = [[values.shape[1:] for values in block.outputs.values()] for block in blocks]
        blocks = [block for block, shape in zip(blocks, shapes, strict=True) if shape == shapes[0]]
        if not blocks:
            return None
        points, components = np.vstack([one.points for one in blocks]), np.vstack([one.components for one in blocks])
        outputs = stack_outputs([one.outputs for one in blocks], [len(one.points) for one in blocks])
        return Solves(points, self._level, components, outputs=outputs)

    def _rows_of_solver(self, place: int, count: int, names: Sequence[str]) -> Iterator[tuple[Floats, Indices]]:
        """With their numbers, chunk by chunk from the end."""
        old, kept = self._contents.editions[place], self._contents.solves[place]
        is_varied = self._contents.notes["cases"][self._contents.manifest.cases[place].key]["variation"]
        levels = range(len(old["solvers"]))[-1:] if is_varied else range(len(old["solvers"]))
        faults = {
            n: self._fault(old, level, kept, names)
            for n, level in enumerate(levels)
            if old["solvers"][level] == self._solver
        }
        for chunk in reversed(range(kept.values.chunk_count if faults else 0)):
            first = kept.values.first_row(chunk)
            rows = kept.values.chunk(chunk)[: max(count - first, 0)]
            for level, fault in faults.items():
                places = np.flatnonzero(rows[:, LEVEL] == level)
                if fault:
                    self.left_out[fault] += len(places)
                elif len(places):
                    yield rows[places], first + places

    def _fault(self, old: Statement, level: int, kept: CaseSolves, names: Sequence[str]) -> str:
        """Why no solve of that level of a case fits, if none does."""
        if old["solver_inputs"][level] != self._seen:
            return f"whose solver got other inputs ({', '.join(old['solver_inputs'][level]):.200})"
        before, now = _parts(old, level), _parts(self._statement, self._plain_level)
        fields = [name for name in self._seen if "field" in (one.get(name, {}).get("kind") for one in (before, now))]
        for name, _ in part_changes({name: before[name] for name in fields}, now):
            return f"with another field {name}"
        for name in (name for name in names if name not in kept.outputs.kept):
            return f"without an output {name} (they have {', '.join(kept.outputs.kept):.200})"
        return ""

    def _converted(
        self, kept: CaseSolves, rows: Floats, numbers: Indices, names: Sequence[str], most: int, seen_before: set[bytes]
    ) -> Solves:
        columns = dict(zip(kept.values.columns, rows.T, strict=True))
        points = self._points(columns, len(rows))
        places = np.flatnonzero(self._fits(points, columns))
        # Runs with one seed start at the same points.
        seen = [name for name in self._inputs.owners if column_of(name) in columns and self._is_seen[name]]
        seen += [name for name in self._inputs.constants if name in self._seen]
        marks = np.column_stack([columns[column_of(name)] for name in seen] or [rows[:, G]])
        places = places[-most:]
        outputs = kept.outputs_at(names, rows[places], numbers[places])
        points = points[places, : self._model.shape.dims[self._level]]
        components = margins_at(self._model.problem, points, self._level, outputs)
        usable = []
        for row in np.flatnonzero(~np.isnan(components).any(axis=1)).tolist():
            if (mark := marks[places[row]].tobytes()) not in seen_before:
                seen_before.add(mark)
                usable.append(row)
        return _chosen(Solves(points, self._level, components, outputs=outputs), np.array(usable, int))

    @cached_property
    def _is_seen(self) -> dict[str, bool]:
        return dict(zip(self._inputs.owners, self._inputs.are_owned_by(self._seen).tolist(), strict=True))

    def _points(self, columns: Mapping[str, Floats], count: int) -> Floats:
        """NaN where the inputs cannot have these values."""
        inputs, variation = self._inputs, self._model.variation
        given = np.column_stack([columns.get(column_of(name), np.full(count, np.nan)) for name in inputs.owners])
        variables = list(inputs.variables.values())
        given[:, variables] = np.nan_to_num(given[:, variables])  # a coarse level has fewer
        is_free = ~inputs.are_owned_by(self._seen)
        if variation is None:
            return self._locator(None).locate_for_solver(given, is_free).points
        # Where the solver does not see what is varied, a solve holds at any position, and so at the nearest.
        values = columns.get(column_of(variation.over), np.full(count, self._model.own_value))
        nearest = np.clip(values, variation.low, variation.high)
        positions = np.clip([variation.position(value) for value in nearest.tolist()], -1, 1)
        varied = inputs_of(self._model.problem)
        assert isinstance(varied, VariedInputs)
        if not varied.changes_distributions:
            return np.column_stack([self._locator(None).locate_for_solver(given, is_free).points, positions])
        for position in np.unique(positions).tolist():
            rows = positions == position
            given[rows] = self._locator(position).locate_for_solver(given[rows], is_free).points
        return np.column_stack([given, positions])

    def _locator(self, position: float | None) -> Locator:
        if position not in self._locators:
            problem: Problem = self._model.plain if position is None else fixed_at(self._model.problem, position)
            self._locators[position] = Locator(problem)
        return self._locators[position]

    def _fits(self, points: Floats, columns: Mapping[str, Floats]) -> np.ndarray:
        fits: np.ndarray = ~np.isnan(points).any(axis=1)
        self.left_out["with an input outside its range"] += int(np.sum(~fits))
        dim, inputs = self._model.shape.dims[self._level], InputColumns(self._model.problem)
        with np.errstate(all="ignore"):
            physical = inputs.physical(np.nan_to_num(points[:, :dim]), self._level)
        for name, values in zip(inputs.stored, physical.T, strict=True):
            if name in self._seen:
                old, is_constant = columns[column_of(name)], name in inputs.constants
                rounding = _SAME_CONSTANT * np.abs(old) if is_constant else _SAME_VALUE * (np.abs(old) + old.std())
                is_same = np.abs(values - old) <= rounding
                self.left_out[f"at other values of {name}"] += int(np.sum(fits & ~is_same))
                fits &= is_same
        beyond = [column for name, column in self._inputs.variables.items() if column >= dim and self._is_seen[name]]
        return fits & ~points[:, beyond].any(axis=1)


def _parts(statement: Statement, level: int) -> dict[str, Any]:
    return dict(statement["inputs"]["parts"] | statement["levels"][level]["inputs"])
