"""A process that calls one function, solve after solve, until it dies or takes too long.

It is a fork where that is safe. A fork has all that the function needs, also what cannot be pickled, such as a loaded
library, and it is replaced in milliseconds. Elsewhere it is a new interpreter that gets the function by cloudpickle.
"""

import contextlib
import ctypes
import faulthandler
import math
import multiprocessing
import os
import pickle
import re
import signal
import sys
import sysconfig
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from importlib.machinery import ModuleSpec
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import psutil

from rarehpc.connectors.processes import ProcessGroup, descendants
from rarehpc.connectors.supervision.output import flush_streams, print_only_to, shortened, take
from rarehpc.errors import DefinitionError, RarehpcError, describe

# Their threads or devices do not survive a fork.
_UNSAFE_TO_FORK = ("cupy", "grpc", "jax", "jpype", "juliacall", "matlab", "tensorflow", "torch")
_NUMBA_THREADS = "numba.np.ufunc.omppool"
_POLL_SECONDS, _GRACE_SECONDS = 0.1, 1.0
_MOST_BYTES = 2**24  # of output on the disk, while a solve goes on
_LAST_LINES, _LAST_LETTERS = 5, 400
_STACK = re.compile(r"^(?:Fatal Python error: |Stack \(most recent call first\))", re.MULTILINE)
_FRAME = re.compile(r'File "(.*)", line (\d+)')
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_starting = threading.Lock()  # or a fork would hold the pipes of another thread's process


class Raised(RarehpcError):
    """The function raised in its process. The text describes that error."""


class Died(RarehpcError):
    """The process crashed or ran out of time. The text goes on from the function's name: "crashed with ..."."""


class CannotStart(DefinitionError):
    """No fault of one solve, so on_error does not apply."""


class SolverProcess:
    def __init__(self, function: Callable[..., Any]) -> None:
        forks = can_fork()
        context: Any = multiprocessing.get_context("fork" if forks else "spawn")
        payload = function if forks else _pickled(function)
        descriptor, path = tempfile.mkstemp(prefix="rarehpc-output-")
        self._output, self._path = os.fdopen(descriptor, "r+b", buffering=0), Path(path)
        with _starting, _ready_to_start(forks):
            self._group = ProcessGroup()
            self._link, far_end = context.Pipe()
            inherited = [self._link, self._group] if forks else []
            arguments = payload, far_end, path, self._group.number, inherited
            self._process = context.Process(target=_serve, args=arguments, daemon=True)
            self._process.start()
            far_end.close()
        self._is_ready = False

    @property
    def is_alive(self) -> bool:
        return bool(self._process.is_alive())

    def call(self, arguments: tuple[Any, ...], named: dict[str, Any], timeout: float | None, printed: list[str]) -> Any:
        """Adds to `printed`. After any error but Raised, the process is of no more use."""
        if not self._is_ready:  # the time limit is not for imports
            kind, content = self._receive(None, printed)
            if kind != "ready":
                raise CannotStart(f"The solver's process cannot load it: {content}.")
            self._is_ready = True
        with contextlib.suppress(OSError):  # the wait for its answer will tell
            self._link.send((arguments, named))
        kind, content = self._receive(timeout, printed)
        if kind == "returned":
            return content
        raise {"raised": Raised, "died": Died}[kind](content)

    def end(self) -> None:
        """With all that the solver has started."""
        self._stop(self._process.kill)
        self._group.end()
        self._process.join()
        self._link.close()
        self._output.close()
        self._path.unlink(missing_ok=True)  # on Windows, where it could not go while it was open

    def _stop(self, send_signal: Callable[[], None]) -> None:
        if self.is_alive:
            started = descendants(self._process.pid)
            send_signal()
            self._process.join(_GRACE_SECONDS)
            for process in started:
                with contextlib.suppress(psutil.Error):
                    process.kill()

    def _receive(self, timeout: float | None, printed: list[str]) -> tuple[str, Any]:
        deadline, text = time.monotonic() + (timeout or math.inf), ""
        # A program that it has started may keep the link open after a crash.
        while not self._link.poll(min(_POLL_SECONDS, max(deadline - time.monotonic(), 0))) and self.is_alive:
            if time.monotonic() >= deadline:
                return "died", self._last_words(f"was ended after its timeout of {timeout:g} s", text, printed)
            if os.fstat(self._output.fileno()).st_size > _MOST_BYTES:
                text = shortened(text + take(self._output))
        with contextlib.suppress(EOFError, OSError):
            if self._link.poll():
                message: tuple[str, Any] = self._link.recv()
                if text := text + take(self._output):
                    printed.append(text)
                return message
        self._process.join(_GRACE_SECONDS)
        return "died", self._last_words(_manner_of_death(self._process.exitcode), text, printed)

    def _last_words(self, what_happened: str, text: str, printed: list[str]) -> str:
        self._stop(self._process.terminate)  # so that it says where it is
        text, *stack = _STACK.split(text + take(self._output), maxsplit=1)
        frames = _FRAME.findall("".join(stack))
        places = [f" ({file}, line {line})" for file, line in frames if not file.startswith(_LIBRARIES)]
        what_happened += "".join(places[:1])
        printed.append(f"{text}[The solver {what_happened}.]\n")
        ending = " | ".join([line.strip() for line in text.splitlines() if line.strip()][-_LAST_LINES:])
        return f"{what_happened}. Its output ends with {ending[-_LAST_LETTERS:]!r}" if ending else what_happened


def can_fork() -> bool:
    is_unsafe = any(name in sys.modules for name in (*_UNSAFE_TO_FORK, _NUMBA_THREADS))
    has_pool = any("_handle_workers" in thread.name for thread in threading.enumerate())  # of multiprocessing
    return sys.platform == "linux" and hasattr(os, "fork") and not (is_unsafe or has_pool)


def _manner_of_death(status: int | None) -> str:
    if status is None or status >= 0:
        return f"ended its process with status {status}"
    name = signal.Signals(-status).name if -status in list(signal.Signals) else f"signal {-status}"
    return "was killed, as for lack of memory" if name == "SIGKILL" else f"crashed with {name}"


def _pickled(function: Callable[..., Any]) -> bytes:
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
def _ready_to_start(forks: bool) -> Iterator[None]:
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


def _serve(payload: Any, link: Connection, output: str, group: int | None, inherited: list[Any]) -> None:
    if group is not None:
        os.setpgid(0, group)
    for end in inherited:  # the parent's, which must close when it dies
        end.close()
    multiprocessing.current_process().daemon = False  # the solver may have children too
    print_only_to(os.open(output, os.O_WRONLY | os.O_APPEND))
    with contextlib.suppress(OSError):
        Path(output).unlink()
    _take_over_signals()
    try:
        function = pickle.loads(payload) if isinstance(payload, bytes) else payload
    except Exception as error:
        link.send(("raised", describe(error)))
        return
    link.send(("ready", None))
    with contextlib.suppress(EOFError):
        while True:
            link.send_bytes(_answer(function, *link.recv()))


def _answer(function: Callable[..., Any], arguments: tuple[Any, ...], named: dict[str, Any]) -> bytes:
    try:
        return pickle.dumps(("returned", function(*arguments, **named)))
    except (Exception, SystemExit) as error:
        return pickle.dumps(("raised", describe(error)))
    finally:
        flush_streams()


def _take_over_signals() -> None:
    """The parent's handlers would keep this process alive."""
    signal.set_wakeup_fd(-1)
    for number in signal.valid_signals():
        if callable(signal.getsignal(number)):
            signal.signal(number, signal.SIG_DFL)
    faulthandler.enable(2, all_threads=False)
    if hasattr(faulthandler, "register"):
        faulthandler.register(signal.SIGTERM, 2, all_threads=False, chain=True)
