"""Finding and importing DOLFINx, wherever it came from."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

from rarehpc.errors import InputError


def require_dolfinx() -> None:
    """Raise an error that says how to get DOLFINx, if it is missing. This does not import it."""
    if find_spec("dolfinx") is None:
        raise InputError(
            "DOLFINx is not installed. On Linux x86_64 with Python 3.12 or newer, run "
            'pip install ".[dolfinx]" in the rarehpc checkout. Elsewhere, install fenics-dolfinx with '
            'conda or Spack. The built-in problems also run without it, with backend="native".'
        )


def import_dolfinx() -> Any:
    """The `dolfinx` module. Call this before importing ufl, mpi4py or petsc4py."""
    require_dolfinx()
    if find_spec("dolfinx_solver") is not None:  # the wheel's loader; conda and Spack have none
        import_module("dolfinx_solver")
    import_module("dolfinx.fem.petsc")
    return import_module("dolfinx")
