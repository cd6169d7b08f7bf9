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
    null = subprocess.DEVNULL
    with (
        (folder / "stdout.txt").open("wb") as stdout,
        (folder / "stderr.txt").open("wb") as stderr,
        subprocess.Popen(_GUARD, stdin=subprocess.PIPE, stdout=null, stderr=null, process_group=0) as guard,
    ):
        program = None
        try:
            program = subprocess.Popen(
                arguments,
                cwd=folder,
                env=os.environ | {"PWD": str(folder)},
                stdin=null,
                stdout=stdout,
                stderr=stderr,
                process_group=guard.pid,
            )
            return program.wait(timeout)
        except subprocess.TimeoutExpired:
            return None
        finally:
            if program is not None and program.poll() is None:
                _end_tree(program)
            with contextlib.suppress(ProcessLookupError):
                os.killpg(guard.pid, signal.SIGKILL)


def _end_tree(program: "subprocess.Popen[bytes]") -> None:
    """By descent, which also finds children that left the group, as those of mpirun do."""
    children: list[psutil.Process] = []
    with contextlib.suppress(psutil.Error):
        children = psutil.Process(program.pid).children(recursive=True)
    for number in signal.SIGTERM, signal.SIGKILL:
        program.send_signal(number)
        for child in children:
            with contextlib.suppress(psutil.Error):
                child.send_signal(number)
        with contextlib.suppress(subprocess.TimeoutExpired):
            program.wait(_GRACE_SECONDS)
