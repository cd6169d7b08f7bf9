"""Building blocks for problem files: compiled solvers, particle tracking, a Nyström field and DOLFINx helpers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rarehpc.fem.numba_support import require_numba

if TYPE_CHECKING:
    from rarehpc.fem.batch_solving import BatchSolver
    from rarehpc.fem.darcy import solve_darcy
    from rarehpc.fem.dolfinx_support import compile_form, import_dolfinx, require_dolfinx
    from rarehpc.fem.mixed_darcy import MixedDarcy
    from rarehpc.fem.nystrom import nystrom_modes
    from rarehpc.fem.repeated import RepeatedSolver
    from rarehpc.fem.tracking import travel_time

__all__ = [
    "BatchSolver",
    "MixedDarcy",
    "RepeatedSolver",
    "compile_form",
    "import_dolfinx",
    "nystrom_modes",
    "require_dolfinx",
    "solve_darcy",
    "travel_time",
]

# Imported on first use: a client that only checks a problem loads neither numba nor DOLFINx.
_HOMES = {
    "BatchSolver": "batch_solving",
    "MixedDarcy": "mixed_darcy",
    "RepeatedSolver": "repeated",
    "compile_form": "dolfinx_support",
    "import_dolfinx": "dolfinx_support",
    "nystrom_modes": "nystrom",
    "require_dolfinx": "dolfinx_support",
    "solve_darcy": "darcy",
    "travel_time": "tracking",
}
_COMPILED = ("BatchSolver", "MixedDarcy", "solve_darcy", "travel_time")


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rarehpc.fem' has no attribute {name!r}")
    if name in _COMPILED:
        require_numba(f"rarehpc.fem.{name}")
    return getattr(import_module(f"rarehpc.fem.{_HOMES[name]}"), name)
