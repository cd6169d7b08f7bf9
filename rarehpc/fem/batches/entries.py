"""The entries of a sparse matrix as a linear map of a sample's coefficients, and the kernels that apply it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rarehpc.arrays import Floats, Indices
from rarehpc.fem.compiling import kernel
from rarehpc.fem.lanes import LANES, load, splat, store


class Rows(NamedTuple):
    """A CSR matrix for kernels. Indices are unsigned, so that numba does not wrap them round."""

    starts: NDArray[np.uintp]
    columns: NDArray[np.uint32]
    values: Floats


def as_rows(matrix: Any) -> Rows:
    matrix = sparse.csr_array(matrix)
    return Rows(matrix.indptr.astype(np.uintp), matrix.indices.astype(np.uint32), matrix.data.astype(float))


@dataclass(frozen=True)
class Entries:
    """Entry e lies in `rows[e]` and `columns[e]`, and is `shares[e]` times the coefficients. No two share a place."""

    size: int
    rows: Indices
    columns: Indices
    shares: Any  # sparse

    def where(self, is_kept: np.ndarray) -> "Entries":
        return Entries(self.size, self.rows[is_kept], self.columns[is_kept], self.shares[np.flatnonzero(is_kept)])

    def among(self, unknowns: Indices) -> "Entries":
        """The block of these rows and columns, numbered in their order."""
        places = np.full(self.size, -1)
        places[unknowns] = np.arange(len(unknowns))
        rows, columns = places[self.rows], places[self.columns]
        return Entries(len(unknowns), rows, columns, self.shares).where((rows >= 0) & (columns >= 0))

    def matrix(self, values: Floats) -> Any:
        return sparse.csr_array((values, (self.rows, self.columns)), shape=(self.size, self.size))

    @property
    def connections(self) -> Any:
        return self.matrix(np.ones(len(self.rows)))

    @classmethod
    def summed(
        cls, size: int, rows: Indices, columns: Indices, sources: Indices, shares: Floats, width: int
    ) -> "Entries":
        """From terms that each add a share of one of `width` coefficients to one entry."""
        keys, entries = np.unique(rows.astype(np.int64) * size + columns, return_inverse=True)
        return cls(size, *np.divmod(keys, size), sparse.csr_array((shares, (entries, sources)), (len(keys), width)))


@kernel
def pack(samples: Floats, start: int, places: Indices, packed: Floats) -> None:
    """These places of LANES rows, one row in each lane. Past the last row, that one is repeated."""
    for lane in range(LANES):
        sample = samples[min(start + lane, len(samples) - 1)]
        for k in range(len(places)):
            packed[k, lane] = sample[np.uintp(places[k])]


@kernel
def unpack(packed: Floats, is_solved: np.ndarray, places: Indices, start: int, samples: Floats) -> None:
    """The inverse of `pack`, with NaN for a lane that is not solved."""
    for lane in range(min(LANES, len(samples) - start)):
        sample, factor = samples[start + lane], 1.0 if is_solved[lane] else np.nan
        for k in range(len(places)):
            sample[np.uintp(places[k])] = factor * packed[k, lane]


@kernel
def row_times(matrix: Rows, row: int, x: Floats):  # type: ignore[no-untyped-def]
    result = splat(0.0)
    for term in range(matrix.starts[row], matrix.starts[row + 1]):
        result += matrix.values[term] * load(x, matrix.columns[term])
    return result


@kernel
def apply(matrix: Rows, x: Floats, out: Floats) -> None:
    for row in range(len(matrix.starts) - 1):
        store(out, row, row_times(matrix, row, x))
