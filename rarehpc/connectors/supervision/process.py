"""A process that calls one function, solve after solve, until it dies or takes too long."""

import contextlib
import math
import multiprocessing
import os
import re
import signal
import sysconfig
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import psutil

from rarehpc.connectors.processes import ProcessGroup, descendants
from rarehpc.connectors.supervision.output import shortened, take
from rarehpc.connectors.supervision.serving import serve
from rarehpc.connectors.supervision.starting import CannotStart, can_fork, pickled, ready_to_start
from rarehpc.errors import RarehpcError

_POLL_SECONDS, _GRACE_SECONDS = 0.1, 1.0
_MOST_BYTES = 2**24  # of output on the disk, while a solve goes on
_LAST_LINES, _LAST_CHARACTERS = 5, 400
_STACK = re.compile(r"^(?:Fatal Python error: |Stack \(most recent call first\))", re.MULTILINE)
_FRAME = re.compile(r'File "(.*)", line (\d+)')
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_starting = threading.Lock()  # or a fork would hold the pipes of another thread's process


class Raised(RarehpcError):
    """The function raised in its process. The text describes that error."""


class Died(RarehpcError):
    """The process crashed or ran out of time. The text goes on from the function's name: "crashed with ..."."""


class SolverProcess:
    def __init__(self, function: Callable[..., Any]) -> None:
        forks = can_fork()
        context: Any = multiprocessing.get_context("fork" if forks else "spawn")
        payload = function if forks else pickled(function)
        descriptor, path = tempfile.mkstemp(prefix="rarehpc-output-")
        self._output, self._path = os.fdopen(descriptor, "r+b", buffering=0), Path(path)
        with _starting, ready_to_start(forks):
            self._group = ProcessGroup()
            self._link, far_end = context.Pipe()
            inherited = [self._link, self._group] if forks else []
            arguments = payload, far_end, path, self._group.number, inherited
            self._process = context.Process(target=serve, args=arguments, daemon=True)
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
                return "died", self._breakdown_message(f"was ended after its timeout of {timeout:g} s", text, printed)
            if os.fstat(self._output.fileno()).st_size > _MOST_BYTES:
                text = shortened(text + take(self._output))
        with contextlib.suppress(EOFError, OSError):
            if self._link.poll():
                message: tuple[str, Any] = self._link.recv()
                if text := text + take(self._output):
                    printed.append(text)
                return message
        self._process.join(_GRACE_SECONDS)
        return "died", self._breakdown_message(_describe_exit(self._process.exitcode), text, printed)

    def _breakdown_message(self, what_happened: str, text: str, printed: list[str]) -> str:
        self._stop(self._process.terminate)  # so that it says where it is
        text, *stack = _STACK.split(text + take(self._output), maxsplit=1)
        frames = _FRAME.findall("".join(stack))
        places = [f" ({file}, line {line})" for file, line in frames if not file.startswith(_LIBRARIES)]
        what_happened += "".join(places[:1])
        printed.append(f"{text}[The solver {what_happened}.]\n")
        ending = " | ".join([line.strip() for line in text.splitlines() if line.strip()][-_LAST_LINES:])
        return f"{what_happened}. Its output ends with {ending[-_LAST_CHARACTERS:]!r}" if ending else what_happened


def _describe_exit(status: int | None) -> str:
    if status is None or status >= 0:
        return f"ended its process with status {status}"
    name = signal.Signals(-status).name if -status in list(signal.Signals) else f"signal {-status}"
    return "was killed, as for lack of memory" if name == "SIGKILL" else f"crashed with {name}"
