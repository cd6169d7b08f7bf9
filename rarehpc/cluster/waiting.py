"""Waiting for SLURM jobs: how often to ask, what to tell the user, and when to stop."""

import re
import time
from collections import Counter
from pathlib import Path

from rarehpc.cluster import slurm
from rarehpc.cluster.slurm import JobState
from rarehpc.cluster.units import parse_time

_FIRST_PAUSE, _LONGEST_PAUSE = 4.0, 60.0
# Reasons for which a job stays pending for good. PartitionNodeLimit is not one: drained nodes give it too.
_HOPELESS = re.compile(r"PartitionTimeLimit|PartitionConfig|BadConstraints|Invalid|NotAllowed|PerJob|PerNode|QOSMin")
_LOG_LINES = 15


class Backoff:
    """Soon after a change and ever more rarely without one, to go easy on a controller that all users share."""

    def __init__(self) -> None:
        self._pause = _FIRST_PAUSE
        self._due = time.monotonic() + self._pause

    def restart(self) -> None:
        now = time.monotonic()
        self._pause = _FIRST_PAUSE
        # Not later than planned, or a stream of changes would put the question off for ever.
        self._due = self._due if now < self._due < now + self._pause else now + self._pause

    def is_due(self) -> bool:
        now = time.monotonic()
        if now < self._due:
            return False
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)
        self._due = now + self._pause
        return True


def is_hopeless(job: JobState) -> bool:
    """Whether a pending job can never start."""
    try:
        if job.reason == "InvalidAccount":  # without accounts, SLURM 23.11 says so of any job until it backfills it
            return slurm.enforces_accounts(job.cluster)
        if "," not in job.partitions:
            return bool(_HOPELESS.search(job.reason))
        # SLURM gives the reason of one partition only, and another may take the job later.
        if job.reason != "PartitionTimeLimit":
            return False
        limits, wanted = slurm.time_limits(job.cluster), parse_time(job.time_limit) or float("inf")
        return all(0 < parse_time(limits[partition]) < wanted for partition in job.partitions.split(","))
    except (slurm.SlurmError, KeyError, ValueError):
        return False


def describe_waiting(jobs: list[JobState]) -> list[str]:
    """A few words on each state that jobs without a worker are in."""
    phrases = []
    for state, count in sorted(Counter(job.state for job in jobs).items()):
        word = {"PENDING": "queued", "RUNNING": "starting"}.get(state, state.lower())
        reasons = ", ".join(sorted({job.reason for job in jobs if job.state == state} - {"", "None"}))
        phrases.append(f"{count} jobs {word} ({reasons})" if reasons else f"{count} jobs {word}")
    return phrases


def log_tail(log: Path) -> str:
    try:
        lines = log.read_text(errors="replace").splitlines()[-_LOG_LINES:]
    except OSError:
        return f" It left no log at {log}: the store must be on a file system that the nodes share."
    return f" Its log, {log}, " + ("ends:\n  " + "\n  ".join(lines) if lines else "is empty.")
