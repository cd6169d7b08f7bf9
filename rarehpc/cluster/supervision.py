"""Keeping the wanted number of workers on SLURM, and giving up when none can start.

dask-jobqueue's own cluster neither replaces a lost job nor reports a rejected one, so its jobs are
submitted and followed here.
"""

import re
import time
import uuid
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from rarehpc.cluster.launchers import Sbatch
from rarehpc.cluster.settings import ClusterSettings
from rarehpc.cluster.slurm import JobState, SlurmError
from rarehpc.errors import RarehpcError

_MOST_FAILURES = 3
_FASTEST_POLL, _SLOWEST_POLL = 2.0, 30.0
_SUBMIT_SECONDS = 3.0  # of one round, so that a thousand submissions do not hold up the study
_OUTAGE_SECONDS = 600.0
_NOT_ITS_FAULT = {"CANCELLED", "PREEMPTED", "NODE_FAIL"}
# Reasons for which a job stays pending for good.
_HOPELESS = re.compile(
    r"Partition(Time|Node)Limit|PartitionConfig|BadConstraints|Invalid|NotAllowed|PerJob|PerNode|QOSMin"
)
_LOG_LINES = 15


@dataclass
class _Job:
    name: str
    processes: int
    state: JobState
    has_connected: bool = False
    absent_since: float | None = None  # while it runs with no worker connected


class SlurmSupervisor:
    def __init__(self, launcher: Sbatch, settings: ClusterSettings, say: Callable[[str], None]) -> None:
        self._launcher, self._settings, self._say = launcher, settings, say
        self._jobs: dict[str, _Job] = {}
        self._connected: Counter[str] = Counter()
        self._failures = 0  # in a row, of jobs that never gave a worker
        self._last_answer: float | None = None  # when SLURM last took a job or listed them
        self._last_poll = self._last_change = self._retry_at = -float("inf")
        self._has_worked = False

    def check(self, connected: set[str]) -> str:
        now = time.monotonic()
        counts = Counter(name.split("-")[0] for name in connected)
        if counts != self._connected:
            self._connected, self._last_change = counts, now
        for job in self._jobs.values():
            if counts[job.name] and not job.has_connected:
                job.has_connected, self._has_worked, self._failures = True, True, 0
        # Quick after a change and ever slower without one, to go easy on a shared controller.
        if now - self._last_poll >= min(max((now - self._last_change) / 5, _FASTEST_POLL), _SLOWEST_POLL):
            self._last_poll = now
            self._follow(now)
            self._replenish(now)
        return self._describe()

    def _follow(self, now: float) -> None:
        if not self._jobs:
            return
        try:
            states = self._launcher.states()
        except SlurmError as error:
            self._bear_outage(error, now)
            return
        self._last_answer = now
        for number, job in list(self._jobs.items()):
            previous, job.state = job.state, states.get(number, JobState("COMPLETED"))
            if job.state != previous:
                self._last_change = now
            is_absent = job.state.state == "RUNNING" and not self._connected[job.name]
            job.absent_since = (job.absent_since or now) if is_absent else None
            if job.state.has_ended:
                self._drop(number, f"ended as {job.state.state}", weight=job.state.state not in _NOT_ITS_FAULT)
            elif job.absent_since and now - job.absent_since > self._settings.start_timeout:
                what = f"ran for {self._settings.start_timeout:g} s (cluster.start_timeout) with no worker connected"
                self._drop(number, what, weight=_MOST_FAILURES)
            elif job.state == previous and job.state.state == "PENDING" and _HOPELESS.search(job.state.reason):
                self._drop(number, f"can never start, says SLURM: {job.state.reason}", weight=_MOST_FAILURES)

    def _drop(self, number: str, what: str, weight: int) -> None:
        job = self._jobs.pop(number)
        if not job.state.has_ended:
            try:
                self._launcher.cancel(number)
            except SlurmError as error:
                self._say(str(error))
        self._failures += 0 if job.has_connected else weight
        # Once workers have run, one bad node must not end the study.
        if self._failures >= _MOST_FAILURES * (3 if self._has_worked else 1) and not self._connected:
            raise RarehpcError(
                f"No worker could be started. Job {number} {what}.{self._log_tail(number, job)}\nCheck [cluster]: "
                "its sizes and walltime against the partition's, its setup lines, and that interface names a "
                "network that all nodes share. `rarehpc doctor JOB` tries one worker."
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
                self._last_answer = self._last_change = now
            except SlurmError as error:
                if self._last_answer is None:
                    raise RarehpcError(
                        f"SLURM rejected the worker job:\n{error}\nCorrect [cluster] to match."
                    ) from None
                self._bear_outage(error, now)
                self._retry_at = now + 60  # most often a limit on the number of jobs

    def _bear_outage(self, error: SlurmError, now: float) -> None:
        if not self._connected and now - (self._last_answer or now) > _OUTAGE_SECONDS:
            raise RarehpcError(f"No worker is left, and SLURM keeps failing:\n{error}\nRun the same command later.")
        self._say(f"Going on with the {len(self._jobs)} worker jobs there are. SLURM says: {error}")

    def _describe(self) -> str:
        queued = [job.state for job in self._jobs.values() if job.state.state == "PENDING"]
        reasons = ", ".join(sorted({state.reason for state in queued} - {"", "None"}))
        text = f"{self._connected.total()}/{self._settings.worker_count} workers"
        return text + f", {len(queued)} jobs queued" * bool(queued) + f" ({reasons})" * bool(reasons)

    def _log_tail(self, number: str, job: _Job) -> str:
        log = self._launcher.log(number)
        if job.state.state == "PENDING":
            return ""
        try:
            lines = log.read_text(errors="replace").splitlines()[-_LOG_LINES:]
        except OSError:
            return f" It left no log at {log}: the store must be on a file system that the nodes share."
        return f" Its log, {log}, " + ("ends:\n  " + "\n  ".join(lines) if lines else "is empty.")
