"""The SLURM job that this process runs in."""

import os
import sys
import time
from dataclasses import dataclass

from rarehpc.cluster import slurm
from rarehpc.cluster.units import parse_time

_MOST_RESTARTS = 200  # a study whose solves outlast the walltime would go round for ever


def warning_seconds(walltime: int) -> int:
    """How long before the end of its walltime a driver stops."""
    return min(120, max(walltime // 6, 10)) if walltime else 120


@dataclass(frozen=True)
class Allocation:
    """A batch job that can be requeued."""

    job: str
    deadline: float  # on the monotonic clock

    def requeue(self) -> None:
        slurm.call("scontrol", "requeue", self.job)


def requeueable_allocation() -> Allocation | None:
    job = _own_job()
    if not job or os.isatty(0):  # a terminal inside a job belongs to somebody's session
        return None
    if int(os.environ.get("SLURM_RESTART_COUNT", 0)) >= _MOST_RESTARTS:
        print(f"Job {job} was requeued {_MOST_RESTARTS} times, and will not be again.", file=sys.stderr)
        return None
    try:
        words = slurm.call("scontrol", "--all", "--oneliner", "show", "job", job).split()
        fields = dict(word.split("=", 1) for word in reversed(words) if "=" in word)
        if fields["BatchFlag"] == "0" or fields["Requeue"] == "0":
            return None
        limit, used = parse_time(fields["TimeLimit"]), parse_time(fields["RunTime"])
    except (slurm.SlurmError, KeyError, ValueError) as error:
        print(f"The walltime of job {job} is unknown, so only SIGUSR1 will requeue it. {error}", file=sys.stderr)
        return Allocation(job, float("inf"))
    # SLURM's own warning signal can be missing from a script, or come before anything listens for it.
    return Allocation(job, time.monotonic() + limit - used - warning_seconds(limit) if limit else float("inf"))


def _own_job() -> str:
    if "SLURM_ARRAY_TASK_ID" in os.environ:  # the last task's SLURM_JOB_ID names the whole array
        return f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    return os.environ.get("SLURM_JOB_ID", "")
