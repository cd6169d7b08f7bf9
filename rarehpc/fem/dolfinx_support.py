"""Finding and importing DOLFINx, wherever it came from."""

import atexit
import contextlib
import os
import re
import shutil
import signal
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from rarehpc.errors import InputError, RarehpcError

_TESTED_VERSION = (0, 11)
_OLDEST_VERSION = (0, 10)  # it brought today's interfaces for blocks, entity maps and expressions
_HOW_TO_INSTALL = (
    'On Linux x86_64 with Python 3.12 or newer, run pip install ".[dolfinx]" in the rarehpc checkout. Elsewhere, '
    'install fenics-dolfinx=0.11 "petsc=*=real*" with conda, or py-fenics-dolfinx@0.11+petsc4py ^petsc+mumps with '
    "Spack."
)

_private_cache: dict[str, str] = {}  # the JIT option, once the shared cache has failed


def require_dolfinx() -> None:
    """Raise an error that says how to get DOLFINx, if it is missing. This does not import it."""
    if find_spec("dolfinx") is None:
        raise InputError(
            f'DOLFINx is not installed. {_HOW_TO_INSTALL} A problem that offers backend="native" runs without it.'
        )


@cache
def import_dolfinx() -> Any:
    """The `dolfinx` module, if that build can be used. Call this before importing ufl, mpi4py or petsc4py."""
    require_dolfinx()
    with contextlib.nullcontext() if "dolfinx.fem.petsc" in sys.modules else _contained():
        if find_spec("dolfinx_solver") is not None:  # the wheel's loader; conda and Spack have none
            import_module("dolfinx_solver")
        dolfinx = import_module("dolfinx")
        _check_build(dolfinx)
        import_module("dolfinx.fem.petsc")
    return dolfinx


def _check_build(dolfinx: Any) -> None:
    name = f"DOLFINx {dolfinx.__version__}"
    version = tuple(map(int, re.findall(r"\d+", dolfinx.__version__)[:2]))
    if version < _OLDEST_VERSION:
        raise InputError(f"{name} is too old; rarehpc is tested with 0.11. {_HOW_TO_INSTALL}")
    if not dolfinx.has_petsc4py or find_spec("petsc4py") is None:
        raise InputError(f"{name} is installed without petsc4py, which rarehpc needs. {_HOW_TO_INSTALL}")
    if (scalar := np.dtype(dolfinx.default_scalar_type)) != np.float64:
        raise InputError(f"{name} is built for {scalar} numbers, and rarehpc needs float64. {_HOW_TO_INSTALL}")
    if version != _TESTED_VERSION:
        warnings.warn(
            f"rarehpc is tested with DOLFINx 0.11, not with {name}. `rarehpc doctor` tries a solve.", stacklevel=3
        )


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


def compile_form(form: Any, **options: Any) -> Any:
    """`dolfinx.fem.form`, which also works when the cache of compiled forms is read-only, full or blocked."""
    compiler_options = dict(options.pop("form_compiler_options", None) or {})  # DOLFINx writes to them
    return compiled(import_dolfinx().fem.form, form, form_compiler_options=compiler_options, **options)


def compiled(
    build: Callable[..., Any], *arguments: Any, jit_options: Mapping[str, Any] | None = None, **options: Any
) -> Any:
    """Call a DOLFINx function that compiles code and takes `jit_options`."""

    def attempt() -> Any:
        return build(*arguments, jit_options={**(jit_options or {}), **_private_cache}, **options)

    try:
        return attempt()
    except Exception as error:
        if not _may_be_the_caches_fault(error):
            raise
    try:
        _private_cache["cache_dir"] = tempfile.mkdtemp(prefix="rarehpc-forms-")
        atexit.register(shutil.rmtree, _private_cache["cache_dir"], ignore_errors=True)
        return attempt()
    except Exception as error:
        if not _may_be_the_caches_fault(error):
            raise
        raise RarehpcError(
            f"DOLFINx could compile a form neither in its cache nor in the temporary folder ({error}). If the disk or "
            "the quota is full, free some space, or set XDG_CACHE_HOME and TMPDIR to a folder that has some. "
            "Otherwise, check that a C compiler is installed."
        ) from error


def _may_be_the_caches_fault(error: Exception) -> bool:
    """FFCx's cache can be read-only, too full for the C compiler, damaged, or blocked by a worker that was killed."""
    from cffi import VerificationError

    is_from_a_rank = isinstance(error, RuntimeError) and "JIT" in str(error)  # all get this in place of the cause
    return is_from_a_rank or isinstance(error, OSError | VerificationError | ImportError)
