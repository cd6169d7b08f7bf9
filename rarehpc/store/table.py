"""Arrays that only grow at their end, and are whole at every moment for any reader."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import zarr
from zarr.codecs import TransposeCodec

from rarehpc.arrays import Floats
from rarehpc.store.layout import FLAT_KEYS

_CHUNK_NUMBERS = 2**19  # the last chunk is written again with each addition
_CHUNK_TEXTS = 2**12


class Table:
    """Rows of numbers under named columns. It is one array, so its columns cannot fall out of step."""

    def __init__(self, group: zarr.Group, name: str, dims: tuple[str, str]) -> None:
        self._group, self._name, self._dims = group, name, dims
        self._array: Any = group.get(name)  # before the names, which are written first
        self._names = Texts(group, dims[1], dims[1])
        self.columns = self._names.read()[: self._width]

    @property
    def _width(self) -> int:
        return 0 if self._array is None else int(self._array.shape[1])

    def __len__(self) -> int:
        return 0 if self._array is None else int(self._array.shape[0])

    @property
    def chunk_count(self) -> int:
        return math.ceil(len(self) / self._array.chunks[0]) if len(self) else 0

    def first_row(self, chunk: int) -> int:
        return chunk * int(self._array.chunks[0])

    def chunk(self, number: int) -> Floats:
        return np.asarray(self._array[self.first_row(number) : self.first_row(number + 1)])

    def row(self, number: int) -> Floats:
        return np.asarray(self._array[int(number)])

    def chunks(self) -> Iterator[Floats]:
        return map(self.chunk, range(self.chunk_count))

    def append(self, columns: Sequence[str], rows: Floats) -> None:
        """`columns` may go on beyond the present ones, or stop short of them. What a row lacks is NaN."""
        self._names.append(columns[len(self._names) :])
        width = len(self._names)
        if self._array is None:
            self._array = self._group.create_array(
                self._name,
                shape=(0, width),
                chunks=(max(_CHUNK_NUMBERS // width, 1), width),
                dtype="f8",
                fill_value=math.nan,
                filters=[TransposeCodec(order=(1, 0))],  # column by column, so that those that repeat compress
                dimension_names=self._dims,
                chunk_key_encoding=FLAT_KEYS,
            )
        write_from(self._array, len(self), widened(rows, width))


class Texts:
    def __init__(self, group: zarr.Group, name: str, dim: str) -> None:
        self._group, self._name, self._dim = group, name, dim
        self._array: Any = group.get(name)

    def __len__(self) -> int:
        return 0 if self._array is None else int(self._array.shape[0])

    def read(self) -> list[str]:
        return list(self._array[:].tolist()) if len(self) else []

    def append(self, texts: Sequence[str]) -> None:
        if not texts:
            return
        if self._array is None:
            self._array = self._group.create_array(
                self._name,
                shape=(0,),
                chunks=(_CHUNK_TEXTS,),
                dtype=str,
                dimension_names=[self._dim],
                chunk_key_encoding=FLAT_KEYS,
            )
        valid = [text.encode(errors="replace").decode() for text in texts]
        write_from(self._array, len(self), np.array(valid, dtype=object))


def widened(rows: Floats, width: int) -> Floats:
    if rows.shape[1] == width:
        return rows
    return np.pad(rows, [(0, 0), (0, width - rows.shape[1])], constant_values=math.nan)


def write_from(array: Any, start: int, rows: np.ndarray) -> None:
    """The data goes to disk beyond the array's end, and only then does one write of its shape show it."""
    shape = (start + len(rows), *rows.shape[1:])
    longer: Any = zarr.Array(zarr.AsyncArray(array.metadata.update_shape(shape), array.store_path))
    longer[start:] = rows
    array.resize(shape)
