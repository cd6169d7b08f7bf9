"""A solver's outputs among the kept solves. Short ones are columns of the table; a long one is an array."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import zarr

from rarehpc.arrays import Floats, Indices
from rarehpc.store.layout import FLAT_KEYS
from rarehpc.store.table import write_from

MOST_COLUMNS = 100  # of one output
_ARRAYS = "outputs"
_CHUNK_NUMBERS = 2**17


def element_columns(stem: str, shape: Sequence[int]) -> list[str]:
    """As `shear`, `drift[0]` or `stress[0][2]`."""
    return [stem + "".join(f"[{index}]" for index in place) for place in np.ndindex(*shape)]


@dataclass(frozen=True)
class KeptOutput:
    stem: str  # of its columns: its name, unless the table needs that for something else
    shape: Sequence[int]
    array: str | None  # where it is, if it is long

    @property
    def columns(self) -> list[str]:
        return element_columns(self.stem, self.shape)


class CaseOutputs:
    """Row n of an array belongs to row n of the table. It is written first, so it may have rows that do not count."""

    def __init__(self, group: zarr.Group) -> None:
        self._group = group
        noted: Any = group.attrs.get("outputs", {})
        self.kept = {name: KeptOutput(**one) for name, one in noted.items()}
        self._arrays: dict[str, Any] = {}

    def array(self, name: str) -> Any:
        if name not in self._arrays:
            self._arrays[name] = self._group[str(self.kept[name].array)]
        return self._arrays[name]

    def read(self, names: Iterable[str], columns: Sequence[str], rows: Floats, numbers: Indices) -> dict[str, Floats]:
        """Of some `rows` of the table, which have these `numbers` in it. An output that no solve gave is left out."""
        found = {}
        for name in (name for name in names if name in self.kept):
            output = self.kept[name]
            if output.array is not None:
                found[name] = self.array(name).oindex[numbers] if len(numbers) else np.empty((0, *output.shape))
            elif set(output.columns).issubset(columns):  # they are noted before the table has them
                found[name] = rows[:, list(map(columns.index, output.columns))].reshape(len(rows), *output.shape)
        return found

    def write(
        self, blocks: Mapping[int, Mapping[str, Floats]], start: int, count: int, stem_of: Callable[[str], str]
    ) -> tuple[list[str], Floats]:
        """For `count` rows from `start` on; `blocks` is by their first among these. Returns what goes in the table.

        An output has the shape that its first solve gave. With any other it is not kept.
        """
        shapes = {name: values.shape[1:] for block in reversed(list(blocks.values())) for name, values in block.items()}
        if new := [name for name in shapes if name not in self.kept and math.prod(shapes[name])]:
            for name in new:
                self.kept[name] = self._new(stem_of(name), shapes[name], start)
            self._group.update_attributes({"outputs": {name: asdict(one) for name, one in self.kept.items()}})
        columns, parts = [], [np.empty((count, 0))]
        for name, output in self.kept.items():
            values = np.full((count, *output.shape), np.nan)
            for first, block in blocks.items():
                if name in block and block[name].shape[1:] == values.shape[1:]:
                    values[first : first + len(block[name])] = block[name]
            if output.array is None:
                columns += output.columns
                parts.append(values.reshape(count, -1))
            else:
                write_from(self.array(name), start, values)
        return columns, np.hstack(parts)

    def _new(self, stem: str, shape: tuple[int, ...], rows: int) -> KeptOutput:
        if math.prod(shape) <= MOST_COLUMNS:
            return KeptOutput(stem, shape, None)
        # A name may be no file's, or another's on a disk that ignores letter case.
        is_usable = stem.isascii() and stem.isidentifier()
        is_usable &= all(one.stem.lower() != stem.lower() for one in self.kept.values())
        path = f"{_ARRAYS}/{stem if is_usable else len(self.kept)}"
        self._group.create_array(
            path,
            shape=(rows, *shape),
            chunks=(max(_CHUNK_NUMBERS // math.prod(shape), 1), *shape),
            dtype="f8",
            fill_value=math.nan,
            dimension_names=["solve", *(f"{stem}_{axis}" for axis in range(len(shape)))],
            chunk_key_encoding=FLAT_KEYS,
            overwrite=True,  # what a kill has left
        )
        return KeptOutput(stem, shape, path)
