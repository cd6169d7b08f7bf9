"""How a solver's own process is started.

It is a fork where that is safe. A fork has all that the function needs, also what cannot be pickled, such as a loaded
library, and it is replaced in milliseconds. Elsewhere it is a new interpreter that gets the function by cloudpickle.
"""

import contextlib
import ctypes
import multiprocessing
import os
import re
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any

from rarehpc.connectors.supervision.output import flush_streams
from rarehpc.errors import DefinitionError, describe

# Their threads or devices do not survive a fork.
_UNSAFE_TO_FORK = ("cupy", "grpc", "jax", "jpype", "juliacall", "matlab", "tensorflow", "torch")
_NUMBA_THREADS = "numba.np.ufunc.omppool"


class CannotStart(DefinitionError):
    """No fault of one solve, so on_error does not apply."""


def can_fork() -> bool:
    is_unsafe = any(name in sys.modules for name in (*_UNSAFE_TO_FORK, _NUMBA_THREADS))
    has_pool = any("_handle_workers" in thread.name for thread in threading.enumerate())  # of multiprocessing
    return sys.platform == "linux" and hasattr(os, "fork") and not (is_unsafe or has_pool)


def pickled(function: Callable[..., Any]) -> bytes:
    import cloudpickle

    # No other process can import a problem file under the name that it has here.
    files = [module for name, module in list(sys.modules.items()) if name.startswith("rarehpc_problem_")]
    try:
        for module in files:
            cloudpickle.register_pickle_by_value(module)
        return bytes(cloudpickle.dumps(function))
    except Exception as error:
        raise CannotStart(
            f"The solver cannot be sent to a process of its own ({describe(error)}). Let the function itself make "
            "what cannot be pickled, or put it in a module that can be imported."
        ) from None
    finally:
        for module in files:
            cloudpickle.unregister_pickle_by_value(module)


@contextlib.contextmanager
def ready_to_start(forks: bool) -> Iterator[None]:
    flush_streams()
    if forks:
        _end_openmp_threads()
    # A Dask worker is a daemon, to which multiprocessing allows no children, lest they be orphaned. Ours cannot be.
    this, main = multiprocessing.current_process(), sys.modules["__main__"]
    was_daemon, spec = this.daemon, getattr(main, "__spec__", None)
    this.daemon = False
    if not forks:
        main.__spec__ = ModuleSpec("__main__", None)  # so that the user's script does not run again
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*multi-threaded, use of fork", DeprecationWarning)
            yield
    finally:
        this.daemon, main.__spec__ = was_daemon, spec


def _end_openmp_threads() -> None:
    """GNU's runtime would wait for them for ever in the fork. It starts new ones when it needs them."""
    maps = Path("/proc/self/maps").read_text(errors="replace")
    for path in set(re.findall(r"/\S*/libgomp\S*", maps)):
        with contextlib.suppress(OSError, AttributeError):
            ctypes.CDLL(path).omp_pause_resource_all(1)
