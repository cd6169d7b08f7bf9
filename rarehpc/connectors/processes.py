"""Running a program so that nothing it starts outlives the call, or this process."""

import contextlib
import os
import signal
import subprocess
from collections.abc import Sequence
from pathlib import Path

import psutil

_GRACE_SECONDS = 2
# The guard leads the program's process group and waits on a pipe from this process. The pipe closes however
# this process ends, even by SIGKILL, and the guard then ends the group.
_GUARD = ["/bin/sh", "-c", f"trap '' HUP INT TERM; read _; kill -TERM 0; sleep {_GRACE_SECONDS}; kill -KILL 0"]


def run_guarded(arguments: Sequence[str], folder: Path, timeout: float | None) -> int | None:
    """The exit status, or None once the time is up. The output goes to stdout.txt and stderr.txt in `folder`."""
    with (
        (folder / "stdout.txt").open("wb") as stdout,
        (folder / "stderr.txt").open("wb") as stderr,
        ProcessGroup() as group,
    ):
        program = None
        try:
            program = subprocess.Popen(
                arguments,
                cwd=folder,
                env=os.environ | {"PWD": str(folder)},
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                process_group=group,
            )
            return program.wait(timeout)
        except subprocess.TimeoutExpired:
            return None
        finally:
            if program is not None and program.poll() is None:
                _end_tree(program)


class ProcessGroup:
    """Its members end with it, or with this process. `number` is None on a system without such groups."""

    def __init__(self) -> None:
        null, self._guard = subprocess.DEVNULL, None
        if hasattr(os, "killpg"):
            self._guard = subprocess.Popen(_GUARD, stdin=subprocess.PIPE, stdout=null, stderr=null, process_group=0)
        self.number = None if self._guard is None else self._guard.pid

    def __enter__(self) -> int | None:
        return self.number

    def __exit__(self, *_: object) -> None:
        self.end()

    def end(self) -> None:
        if self._guard is not None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self._guard.pid, signal.SIGKILL)
            self._guard.communicate()

    def close(self) -> None:
        """For a fork of this process, which must not hold the guard's pipe open."""
        if self._guard is not None and self._guard.stdin is not None:
            self._guard.stdin.close()


def descendants(process: int) -> list[psutil.Process]:
    """Also those that left the group, as the children of mpirun do."""
    try:
        return psutil.Process(process).children(recursive=True)
    except psutil.Error:
        return []


def _end_tree(program: "subprocess.Popen[bytes]") -> None:
    children = descendants(program.pid)
    for end_program, end_child in (program.terminate, psutil.Process.terminate), (program.kill, psutil.Process.kill):
        end_program()
        for child in children:
            with contextlib.suppress(psutil.Error):
                end_child(child)
        with contextlib.suppress(subprocess.TimeoutExpired):
            program.wait(_GRACE_SECONDS)
