"""Running a program so that nothing it starts outlives the call, or this process."""

import contextlib
import os
import signal
import subprocess
from collections.abc import Iterator, Sequence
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
        _guarded_group() as group,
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


@contextlib.contextmanager
def _guarded_group() -> Iterator[int | None]:
    """A process group that ends with the block. None on a system without such groups."""
    if not hasattr(os, "killpg"):
        yield None
        return
    null = subprocess.DEVNULL
    with subprocess.Popen(_GUARD, stdin=subprocess.PIPE, stdout=null, stderr=null, process_group=0) as guard:
        try:
            yield guard.pid
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(guard.pid, signal.SIGKILL)


def _end_tree(program: "subprocess.Popen[bytes]") -> None:
    """By descent, which also finds children that left the group, as those of mpirun do."""
    children: list[psutil.Process] = []
    with contextlib.suppress(psutil.Error):
        children = psutil.Process(program.pid).children(recursive=True)
    for end_program, end_child in (program.terminate, psutil.Process.terminate), (program.kill, psutil.Process.kill):
        end_program()
        for child in children:
            with contextlib.suppress(psutil.Error):
                end_child(child)
        with contextlib.suppress(subprocess.TimeoutExpired):
            program.wait(_GRACE_SECONDS)
