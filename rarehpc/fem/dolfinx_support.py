"""Finding and importing DOLFINx, wherever it came from."""

import atexit
import contextlib
import os
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from rarehpc.errors import InputError

_jit_options: dict[str, Any] = {}


def require_dolfinx() -> None:
    """Raise an error that says how to get DOLFINx, if it is missing. This does not import it."""
    if find_spec("dolfinx") is None:
        raise InputError(
            "DOLFINx is not installed. On Linux x86_64 with Python 3.12 or newer, run "
            'pip install ".[dolfinx]" in the rarehpc checkout. Elsewhere, install fenics-dolfinx with '
            'conda or Spack. A problem that offers backend="native" runs without it.'
        )


def import_dolfinx() -> Any:
    """The `dolfinx` module. Call this before importing ufl, mpi4py or petsc4py."""
    require_dolfinx()
    if "dolfinx.fem.petsc" not in sys.modules:
        with _contained():
            if find_spec("dolfinx_solver") is not None:  # the wheel's loader; conda and Spack have none
                import_module("dolfinx_solver")
            import_module("dolfinx.fem.petsc")
    return import_module("dolfinx")


@contextlib.contextmanager
def _contained() -> Iterator[None]:
    """Keep PETSc from aborting on a signal, a closed socket included, and a lone MPI from listening on the network."""
    added = {"PETSC_OPTIONS": f"-no_signal_handler {os.environ.get('PETSC_OPTIONS', '')}", "UCX_DEBUG_SIGNO": "0"}
    if not os.environ.keys() & {"PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK"}:
        added |= {"UCX_TLS": "self", "OMPI_MCA_btl": "self"}
    before = {name: os.environ.get(name) for name in added}
    warning_handler = signal.getsignal(signal.SIGUSR1)
    os.environ.update(added)
    try:
        yield
    finally:
        for name, value in before.items():  # a program that the model starts must not inherit them
            os.environ.pop(name) if value is None else os.environ.update({name: value})
        if callable(warning_handler) and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGUSR1, warning_handler)  # MPICH takes it


def compile_form(form: Any) -> Any:
    """`dolfinx.fem.form`, which also works when the cache of compiled forms is read-only or blocked."""
    return compiled(import_dolfinx().fem.form, form)


def compiled(build: Callable[..., Any], *arguments: Any) -> Any:
    """Call a DOLFINx function that compiles code and takes `jit_options`."""
    try:
        return build(*arguments, jit_options=_jit_options)
    except (OSError, RuntimeError) as error:
        # FFCx's shared cache is read-only, or blocked by a worker that was killed while compiling.
        if isinstance(error, RuntimeError) and "JIT" not in str(error):  # on several ranks, all get this in its place
            raise
        _jit_options["cache_dir"] = tempfile.mkdtemp(prefix="rarehpc-forms-")
        atexit.register(shutil.rmtree, _jit_options["cache_dir"], ignore_errors=True)
        return build(*arguments, jit_options=_jit_options)
