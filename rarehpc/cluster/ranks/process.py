"""The launcher of a group, kept so that nothing it starts outlives the group, or this process."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
from collections import deque

import psutil

_GRACE_SECONDS = 5
_KEPT_LINES = 12


class Launched:
    def __init__(self, command: list[str], environment: dict[str, str]) -> None:
        # The guard's pipe closes however this process ends. SIGTERM comes first, as launchers pass it to their ranks.
        self._guard = subprocess.Popen(
            ["sh", "-c", f"trap '' HUP INT TERM; read _; kill -TERM 0; sleep {_GRACE_SECONDS}; kill -KILL 0"],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            process_group=0,
        )
        self._process = subprocess.Popen(
            command,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            process_group=self._guard.pid,
        )
        self._lines: deque[str] = deque(maxlen=_KEPT_LINES)
        self._is_ending = False
        self._copier = threading.Thread(target=self._copy_output, daemon=True)
        self._copier.start()

    @property
    def has_ended(self) -> bool:
        return self._process.poll() is not None

    def last_words(self) -> str:
        """A sentence to add to a message, once the launcher has had a moment to say what it saw."""
        self._copier.join(_GRACE_SECONDS)
        return " The output ends:\n  " + "\n  ".join(list(self._lines)) if self._lines else ""

    def end(self) -> None:
        self._is_ending = True
        descendants: list[psutil.Process] = []
        with contextlib.suppress(psutil.Error):
            descendants = psutil.Process(self._process.pid).children(recursive=True)  # mpiexec's leave its group
        self._process.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(_GRACE_SECONDS)
        for process in descendants:
            with contextlib.suppress(psutil.Error):
                process.kill()
        os.killpg(self._guard.pid, signal.SIGKILL)
        self._guard.communicate()
        self._process.wait()

    def _copy_output(self) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as output:
            for raw in output:
                line = raw.decode(errors="replace").rstrip()
                if line.strip("=- "):  # launchers frame their messages
                    self._lines.append(line)
                if not self._is_ending:
                    print(line, file=sys.stderr, flush=True)
