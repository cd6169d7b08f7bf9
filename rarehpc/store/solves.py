"""The kept solves of a store. Each case has a table of its own, since inputs differ between cases."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import zarr

from rarehpc.arrays import Floats, Indices
from rarehpc.store.outputs import CaseOutputs
from rarehpc.store.table import Table, Texts, widened

SOLVES_GROUP = "solves"
# A row goes on with its point in standard normal space, its physical inputs, and its components or derivatives.
# A solver's short outputs come last. Columns that start with _ serve the replay.
HEAD = ("repetition", "_attempt", "_request", "_row", "level", "seconds", "error", "g")
REPETITION, ATTEMPT, REQUEST, ROW, LEVEL, SECONDS, ERROR, G = range(len(HEAD))


def column_of(name: str) -> str:
    """That of an input. One whose name the table needs for something else, such as g, gets a prefix."""
    return f"input_{name}" if _is_taken(name) else name


def stem_of_output(name: str, other_columns: Sequence[str] = ()) -> str:
    return f"output_{name}" if _is_taken(name) or name in other_columns else name


def _is_taken(name: str) -> bool:
    return name in (*HEAD, "case") or name.startswith("_") or is_component(name)


def component_columns(count: int) -> list[str]:
    return [f"g[{number}]" for number in range(count)]


def is_component(column: str) -> bool:
    return column.startswith("g[") and re.fullmatch(r"g\[\d+\]", column) is not None


class CaseSolves:
    """The tables of one case, as they were when it was opened."""

    def __init__(self, group: zarr.Group) -> None:
        self.values = Table(group, "table", ("solve", "column"))
        self.gradients = Table(group, "gradients", ("gradient", "gradient_column"))
        self.errors = Texts(group, "errors", "message")  # after the tables, whose rows point into it
        self.outputs = CaseOutputs(group)

    @property
    def tables(self) -> tuple[Table, Table]:
        return self.values, self.gradients

    @property
    def has_values(self) -> bool:
        """Whether any solve has given a number."""
        return any(np.isfinite(chunk[:, G]).any() for chunk in self.values.chunks())

    def outputs_at(self, names: Iterable[str], rows: Floats, numbers: Indices) -> dict[str, Floats]:
        """Of some `rows` of the table, which have these `numbers` in it."""
        return self.outputs.read(names, self.values.columns, rows, numbers)


def read_solves(root: zarr.Group) -> dict[int, CaseSolves]:
    """By the number of their case."""
    parent: Any = root.get(SOLVES_GROUP)
    if parent is None:
        return {}
    # Not `parent.groups()`, which warns of a folder that a run is just making.
    folders = (parent.store.root / SOLVES_GROUP).glob("*/zarr.json")
    return {case: CaseSolves(parent[str(case)]) for case in sorted(int(path.parent.name) for path in folders)}


def read_notes(root: zarr.Group) -> dict[str, Any]:
    parent = root.get(SOLVES_GROUP)
    return {} if parent is None else dict(parent.attrs)


@dataclass
class _Unwritten:
    columns: Sequence[str] = ()
    blocks: list[Floats] = field(default_factory=list)
    errors: dict[int, str] = field(default_factory=dict)  # by row
    outputs: dict[int, Mapping[str, Floats]] = field(default_factory=dict)  # by the first row of their block
    rows: int = 0


class SolveWriter:
    """Gathers rows until `flush`. Only the holder of the store's lock may use it."""

    def __init__(self, root: zarr.Group) -> None:
        self._root = root
        self._cases: dict[int, CaseSolves] = {}
        self._unwritten: defaultdict[tuple[int, bool], _Unwritten] = defaultdict(_Unwritten)
        self.unwritten_bytes = 0

    def add(
        self,
        case: int,
        are_gradients: bool,
        columns: Sequence[str],
        rows: Floats,
        errors: Mapping[int, str],
        outputs: Mapping[str, Floats] | None = None,
    ) -> None:
        unwritten = self._unwritten[case, are_gradients]
        unwritten.columns = max(unwritten.columns, columns, key=len)
        unwritten.errors |= {unwritten.rows + row: text for row, text in errors.items()}
        unwritten.blocks.append(rows)
        if outputs:
            unwritten.outputs[unwritten.rows] = outputs
            self.unwritten_bytes += sum(values.nbytes for values in outputs.values())
        unwritten.rows += len(rows)
        self.unwritten_bytes += rows.nbytes

    def flush(self) -> None:
        for (case, are_gradients), unwritten in list(self._unwritten.items()):
            if case not in self._cases:
                self._cases[case] = CaseSolves(self._root.require_group(SOLVES_GROUP).require_group(str(case)))
            solves = self._cases[case]
            rows = np.concatenate([widened(block, len(unwritten.columns)) for block in unwritten.blocks])
            numbers = {text: len(solves.errors) + n for n, text in enumerate(dict.fromkeys(unwritten.errors.values()))}
            rows[:, ERROR] = np.nan
            rows[list(unwritten.errors), ERROR] = [numbers[text] for text in unwritten.errors.values()]
            solves.errors.append(list(numbers))
            if are_gradients:
                solves.gradients.append(unwritten.columns, rows)
            else:
                stem_of = partial(stem_of_output, other_columns=unwritten.columns)
                columns, short = solves.outputs.write(unwritten.outputs, len(solves.values), len(rows), stem_of)
                solves.values.append([*unwritten.columns, *columns], np.hstack([rows, short]))
            del self._unwritten[case, are_gradients]
        self.unwritten_bytes = 0

    def write_notes(self, notes: Mapping[str, Any]) -> None:
        if any(notes.values()) and notes != read_notes(self._root):
            self._root.require_group(SOLVES_GROUP).update_attributes(dict(notes))

    def update_notes(self, notes: Mapping[str, Any]) -> None:
        self.write_notes(read_notes(self._root) | dict(notes))

    def clear(self, case: int) -> None:
        del self._root[f"{SOLVES_GROUP}/{case}"]
