"""The columns of a table of known solves that hold a solver's outputs."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rarehpc.errors import InputError
from rarehpc.job.tables.header import Wanted, listed
from rarehpc.job.tables.reading import read_table
from rarehpc.job.tables.sheet import Sheet
from rarehpc.model.outputs import Outputs
from rarehpc.store.outputs import MOST_COLUMNS, element_columns
from rarehpc.store.solves import stem_of_output

_MOST_AXES = 4
_MOST_ELEMENTS = 10**6


@dataclass(frozen=True)
class _Layout:
    stem: str
    shape: tuple[int, ...]

    @property
    def columns(self) -> list[str]:
        return element_columns(self.stem, self.shape)


def read_outputs(
    source: Any, names: Sequence[str], needed: Sequence[str], optional: Sequence[str], folder: Path
) -> tuple[Sheet, Outputs]:
    """With the `needed` and `optional` columns of inputs. The header, which tells the shapes, is read first."""

    def read(results: list[str], are_needed: bool) -> Sheet:
        others = [name for name in optional if name not in results]
        columns = ([*needed, *results], others) if are_needed else (needed, [*others, *results])
        return read_table(source, "known", Wanted(*columns, results, unitless=["level"], has_other_names=True), folder)

    stems = dict.fromkeys(stem for name in names for stem in (stem_of_output(name), name))
    first = read([stem + "[0]" * axes for stem in stems for axes in range(_MOST_AXES + 1)], are_needed=False)
    layouts = {name: _layout(first, name) for name in names}
    sheet = read([column for layout in layouts.values() for column in layout.columns], are_needed=True)
    return sheet, {
        name: np.column_stack([sheet.columns[column] for column in layout.columns]).reshape(-1, *layout.shape)
        for name, layout in layouts.items()
    }


def _layout(sheet: Sheet, name: str) -> _Layout:
    for stem in stem_of_output(name), name:
        for flags in re.NOFLAG, re.IGNORECASE:
            if flags and sheet.titles.get(stem, "").startswith(stem):
                break
            element = re.compile(rf"[#%!/'\s]*{re.escape(stem)}((?:\[\d+\])+)", flags)
            places = [re.findall(r"\d+", found[1]) for cell in sheet.header if (found := element.match(cell))]
            if places:
                return _Layout(stem, _shape(sheet, name, places))
        if stem in sheet.columns:
            return _Layout(stem, ())
    raise InputError(
        f"{sheet.name} has no column for the output {name}, which the limits use. The header has "
        f"{listed(sheet.header)}. Name it {name} or, for an array, {name}[0], {name}[1] and so on. A store exports "
        f"an output of more than {MOST_COLUMNS} values with `rarehpc solves --csv --output {name}`."
    )


def _shape(sheet: Sheet, name: str, places: list[list[str]]) -> tuple[int, ...]:
    if len(set(map(len, places))) == 1:
        shape = tuple(max(map(int, axis)) + 1 for axis in zip(*places, strict=True))
        if np.prod(shape, dtype=float) <= _MOST_ELEMENTS:
            return shape
    raise InputError(f"{sheet.name}: the columns of {name} do not make one array. Number them from 0, with no gap.")
