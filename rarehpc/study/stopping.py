"""Signals that ask a study to save its work and stop."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from rarehpc.cluster.pool import SerialPool
from rarehpc.errors import RarehpcError

WALLTIME = "the walltime is near"
_BY_NAME = {"SIGINT": "Ctrl-C", "SIGTERM": "SIGTERM", "SIGHUP": "SIGHUP", "SIGUSR1": WALLTIME}
_REASONS = {getattr(signal, name): reason for name, reason in _BY_NAME.items() if hasattr(signal, name)}


class Interruption(BaseException):
    """Not an Exception, so that it passes through a model's own handlers."""


class Stopped(RarehpcError):
    def __init__(self, reason: str) -> None:
        super().__init__(f"Stopped ({reason}). The work so far is saved; run the same command to go on.")
        self.reason = reason


class Stop:
    """A signal only sets `reason`, except inside `at_once`, so that it never cuts a write in half."""

    def __init__(self, deadline: float) -> None:
        self.reason = ""
        self._deadline = deadline
        self._is_immediate = False
        self._previous: dict[signal.Signals, Any] = {}

    def __enter__(self) -> "Stop":
        if threading.current_thread() is threading.main_thread():
            for number in _REASONS:
                if not (number.name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):  # nohup
                    self._previous[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def check(self) -> None:
        if time.monotonic() > self._deadline:
            self.reason = self.reason or WALLTIME
        if self.reason:
            raise Stopped(self.reason)

    @contextlib.contextmanager
    def at_once(self) -> Iterator[None]:
        self.check()
        try:
            self._is_immediate = True
            yield
        except Interruption:
            raise Stopped(self.reason) from None
        finally:
            self._is_immediate = False

    def _handle(self, number: int, _: object) -> None:
        is_insistent = number == signal.SIGINT and self.reason == _REASONS[signal.SIGINT]
        self.reason = self.reason or _REASONS[signal.Signals(number)]
        if self._is_immediate:
            self._is_immediate = False
            raise Interruption
        if is_insistent:
            raise KeyboardInterrupt


class StoppablePool(SerialPool):
    """Runs solves in this process, where a signal cannot wait for one that takes hours."""

    def __init__(self, at_once: Callable[[], contextlib.AbstractContextManager[None]]) -> None:
        super().__init__()
        self._at_once = at_once

    def finished(self, timeout: float) -> list[tuple[Any, Any]]:
        with self._at_once():
            return super().finished(timeout)
