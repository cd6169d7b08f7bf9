"""A solver that crashes in the process of the run ends that run. These two outlive it, and say so."""

import contextlib
import os
import subprocess
from collections.abc import Callable
from pathlib import Path

_CONFIRMED = "The solver has crashed, so it runs in a process of its own. Remove this file once it is mended.\n"


class CrashMark:
    """A file that is there while a solver runs in this process, and for good once a solver is known to crash."""

    def __init__(self, path: Path) -> None:
        self._path, self.is_left = path, path.exists()
        self._is_confirmed = self.is_left and path.stat().st_size > 0
        self.is_new = self.is_left and not self._is_confirmed

    def leave(self) -> None:
        with contextlib.suppress(OSError):
            self._path.touch()

    def settle(self, has_crashed: bool) -> None:
        """Call at an orderly end."""
        with contextlib.suppress(OSError):
            if has_crashed:
                self._path.write_text(_CONFIRMED, encoding="utf-8")
            elif not self._is_confirmed:
                self._path.unlink(missing_ok=True)


class CrashNotice:
    """A shell that waits on a pipe from this process, and prints advice if the pipe closes without a word."""

    def __init__(self, advice: str, also: Callable[[], None] = lambda: None) -> None:
        self._text = f"rarehpc: the run ended abruptly. Did the solver crash? {advice}"
        self._also, self._is_armed = also, False
        self._shell: subprocess.Popen[bytes] | None = None

    def arm(self) -> None:
        """Call before each solve in this process."""
        if self._is_armed:
            return
        self._is_armed = True
        self._also()
        if hasattr(os, "killpg"):
            words = ["/bin/sh", "-c", 'read _ || echo "$0" >&2', self._text]
            with contextlib.suppress(OSError):
                self._shell = subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, process_group=0)

    def cancel(self) -> None:
        if self._shell is not None:
            self._shell.communicate(b"\n")
