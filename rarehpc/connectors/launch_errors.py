"""Telling the errors of srun, mpiexec and MPI's start from those of the program, which alone say something of g."""

import re
from pathlib import Path

from rarehpc.connectors.printed_errors import lines_of

_STARTED = ".rarehpc-started"
_OF_LAUNCHERS = re.compile(
    r"^srun: error: (Unable to (create|allocate|confirm)|(Task|Application) launch|Node failure|Invalid MPI type)"
    r"|^\S*slurmstepd\S*: error: .*CANCELLED AT .* DUE TO (TIME LIMIT|PREEMPTION|NODE FAILURE|JOB REQUEUE)"
    r"|(Fatal error|An error occurred) in (PMPI|MPI|internal)_Init"
)


def leaving_a_mark(program: list[str], folder: Path) -> list[str]:
    """The words that note in `folder` that the launcher got as far as the program, and then become that program."""
    script = '{ command -v "$1" && true >"$0"; } >/dev/null 2>&1; exec "$@"'
    return ["/bin/sh", "-c", script, str(folder / _STARTED), *program]


def take_mark(folder: Path) -> bool:
    """Whether it was there."""
    try:
        (folder / _STARTED).unlink()
    except FileNotFoundError:
        return False
    return True


def launcher_complained(folder: Path) -> bool:
    """In the call's output. That also shows the errors of a launcher that the user's own script starts."""
    return any(_OF_LAUNCHERS.search(line) for name in ("stderr.txt", "stdout.txt") for line in lines_of(folder / name))
