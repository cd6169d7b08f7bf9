"""How kernels are compiled."""

import contextlib
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

_UNUSABLE_FILE = (OSError, EOFError, pickle.UnpicklingError)


class _OptionalCache(FunctionCache):
    """numba's own cache raises on a full disk or a damaged file. With this one, such a kernel is compiled anew."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(*_UNUSABLE_FILE):
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except _UNUSABLE_FILE:
            # numba writes the index first, which could now point to the code of an older source.
            with contextlib.suppress(OSError):
                Path(self._cache_file._index_path).unlink()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile with numba, cached on disk if possible. It releases the GIL, so a busy worker still answers Dask."""
    compiled = numba.njit(function, nogil=True, error_model="numpy")
    with contextlib.suppress(RuntimeError, OSError):  # neither the install nor the home folder can be written to
        compiled._cache = _OptionalCache(function)  # as cache=True does
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """For a part of a kernel that is too large for LLVM to inline, and runs too briefly to pay for a call."""
    return numba.njit(function, forceinline=True, error_model="numpy")
