"""The SLURM job that this process runs in."""

import os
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
    job = os.environ.get("SLURM_JOB_ID")
    if not job or os.isatty(0):  # a terminal inside a job belongs to somebody's session
        return None
    try:
        words = slurm.call("scontrol", "--oneliner", "show", "job", job).split()
        fields = dict(word.split("=", 1) for word in reversed(words) if "=" in word)
        if fields["BatchFlag"] == "0" or fields["Requeue"] == "0" or int(fields["Restarts"]) >= _MOST_RESTARTS:
            return None
        limit, used = parse_time(fields["TimeLimit"]), parse_time(fields["RunTime"])
    except (slurm.SlurmError, KeyError, ValueError):
        return None
    # SLURM's own warning signal can be missing from a script, or come before anything listens for it.
    return Allocation(job, time.monotonic() + limit - used - warning_seconds(limit) if limit else float("inf"))
