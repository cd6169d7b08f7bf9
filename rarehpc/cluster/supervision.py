"""Keeping the wanted number of workers on SLURM, and giving up when none can start.

dask-jobqueue's own cluster neither replaces a lost job nor reports a rejected one, so its jobs are
submitted and followed here.
"""

import time
import uuid
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from rarehpc.cluster.launchers import NO_FREE_CORES, Sbatch
from rarehpc.cluster.settings import ClusterSettings
from rarehpc.cluster.slurm import JobState, NoAnswer, SlurmError
from rarehpc.cluster.waiting import Backoff, describe_waiting, is_hopeless, log_tail
from rarehpc.errors import RarehpcError

_MOST_FAILURES = 3
_SUBMIT_SECONDS = 3.0  # of one round, so that a thousand submissions do not hold up the study
_OUTAGE_SECONDS = 600.0
_NOT_ITS_FAULT = {"CANCELLED", "PREEMPTED", "NODE_FAIL"}
_ON_ITS_WAY = {"PENDING", "CONFIGURING"}
_UNLISTED = JobState("UNLISTED")


@dataclass
class _Job:
    name: str
    processes: int
    state: JobState
    has_connected: bool = False
    absent_since: float | None = None  # while it should have a worker connected, and has none


class SlurmSupervisor:
    def __init__(self, launcher: Sbatch, settings: ClusterSettings, say: Callable[[str], None]) -> None:
        self._launcher, self._settings, self._say = launcher, settings, say
        self._jobs: dict[str, _Job] = {}
        self._connected: Counter[str] = Counter()
        self._polls = Backoff()
        self._failures = 0  # in a row, of jobs that never gave a worker
        self._last_answer = time.monotonic()  # when SLURM last took a job or listed them
        self._retry_at = -float("inf")
        self._has_submitted = self._has_worked = False

    def check(self, connected: set[str]) -> str:
        now = time.monotonic()
        before, self._connected = self._connected, Counter(name.split("-")[0] for name in connected)
        for job in self._jobs.values():
            if self._connected[job.name]:
                job.state, job.absent_since = JobState("RUNNING"), None
                if not job.has_connected:
                    job.has_connected, self._has_worked, self._failures = True, True, 0
            elif before[job.name]:
                job.absent_since = now
                self._polls.restart()
        # A connected worker shows that its job runs. SLURM is asked only about the others.
        if not all(self._connected[job.name] for job in self._jobs.values()) and self._polls.is_due():
            self._follow(now)
        self._replenish(now)
        return self._describe()

    def _follow(self, now: float) -> None:
        try:
            states = self._launcher.states()
        except SlurmError as error:
            self._bear_outage(error, now)
            return
        self._last_answer = now
        for number, job in list(self._jobs.items()):
            if not self._connected[job.name]:
                self._judge(number, job, states.get(number, _UNLISTED), now)

    def _judge(self, number: str, job: _Job, found: JobState, now: float) -> None:
        """A job with no worker connected."""
        is_unchanged, job.state = job.state == found, found
        # A step that waits while no other runs is not waiting for a turn.
        is_stuck = found.reason == NO_FREE_CORES and not self._connected
        job.absent_since = None if found.state in _ON_ITS_WAY and not is_stuck else job.absent_since or now
        timeout = self._settings.start_timeout
        if found.has_ended:
            self._drop(number, f"ended as {found.state}", weight=found.state not in _NOT_ITS_FAULT)
        elif found == _UNLISTED:
            if is_unchanged:  # one listing may have missed it
                self._drop(number, "is no longer listed by SLURM", weight=1)
        elif found.state == "PENDING" and not is_stuck:
            if is_unchanged and is_hopeless(found):
                self._drop(number, f"can never start, says SLURM: {found.reason}", weight=_MOST_FAILURES)
            elif "launch failed" in found.reason.replace("_", " "):
                self._drop(number, f"is held by SLURM: {found.reason}", weight=1)
        elif found.state in ("SUSPENDED", "STOPPED") and job.has_connected:
            self._drop(number, f"is {found.state}", weight=0)
        elif found.state == "COMPLETING" and is_unchanged:  # which lasts while its node is out of reach
            self._drop(number, "is stuck as COMPLETING", weight=1)
        elif job.absent_since and now - job.absent_since > timeout:
            what = "waited for free cores" if is_stuck else f"was {found.state}"
            what += f" for {timeout:g} s (cluster.start_timeout) with no worker connected"
            self._drop(number, what, weight=_MOST_FAILURES if is_stuck or found.state == "RUNNING" else 0)

    def _drop(self, number: str, what: str, weight: int) -> None:
        job = self._jobs.pop(number)
        try:
            self._launcher.drop(number, job.state.has_ended)
        except SlurmError as error:
            self._say(str(error))
        self._failures += 0 if job.has_connected else weight
        # Once workers have run, one bad node must not end the study.
        if self._failures >= _MOST_FAILURES * (3 if self._has_worked else 1) and not self._connected:
            advice = (self._has_worked and self._launcher.start_afresh()) or (
                "Check [cluster]: its sizes and walltime against the partition's, its setup lines, and that "
                "interface names a network that all nodes share. `rarehpc doctor JOB` tries one worker."
            )
            raise RarehpcError(
                f"No worker could be started. Job {number} {what}.{self._log_tail(number, job)}\n{advice}"
            )
        self._say(f"Worker job {number} {what}. Replacing it.")
        if self._failures >= _MOST_FAILURES:
            self._retry_at = time.monotonic() + min(2.0 * self._failures, 300)
        self._launcher.prune_logs(list(self._jobs))

    def _replenish(self, now: float) -> None:
        missing = Counter(self._settings.job_sizes) - Counter(job.processes for job in self._jobs.values())
        for processes in missing.elements():
            if now < self._retry_at or time.monotonic() > now + _SUBMIT_SECONDS:
                return
            name = f"w{uuid.uuid4().hex[:8]}"
            try:
                self._jobs[self._launcher.start(name, processes)] = _Job(name, processes, JobState("PENDING"))
                self._last_answer, self._has_submitted = now, True
                self._polls.restart()
            except SlurmError as error:
                if not (self._has_submitted or isinstance(error, NoAnswer)):
                    raise RarehpcError(
                        f"SLURM rejected the worker job:\n{error}\nCorrect [cluster] to match."
                    ) from None
                self._bear_outage(error, now)
                self._retry_at = time.monotonic() + 60  # most often a limit on the number of jobs

    def _bear_outage(self, error: SlurmError, now: float) -> None:
        if self._connected:
            self._last_answer = now  # the patience below starts when the last worker goes
        elif now - self._last_answer > _OUTAGE_SECONDS:
            raise RarehpcError(f"No worker is left, and SLURM keeps failing:\n{error}\nRun the same command later.")
        self._say(f"Going on with the {len(self._jobs)} worker jobs there are. SLURM says: {error}")

    def _describe(self) -> str:
        waiting = describe_waiting([job.state for job in self._jobs.values() if not self._connected[job.name]])
        return ", ".join([f"{self._connected.total()}/{self._settings.worker_count} workers", *waiting])

    def _log_tail(self, number: str, job: _Job) -> str:
        if job.state.state == "PENDING" and job.state.reason != NO_FREE_CORES:
            return ""
        return log_tail(self._launcher.log(number))
