"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any]) -> Any:
    """Compile with numba, cached on disk. It releases the GIL, so a busy worker still answers Dask."""
    try:
        return numba.njit(function, cache=True, nogil=True, error_model="numpy")
    except RuntimeError:  # neither the install nor the home folder can be written to
        return numba.njit(function, nogil=True, error_model="numpy")


def inlined(function: Callable[..., Any]) -> Any:
    """For a part of a kernel that is too large for LLVM to inline, and runs too briefly to pay for a call."""
    return numba.njit(function, forceinline=True, error_model="numpy")
