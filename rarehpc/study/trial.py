"""One worker, started as a job would start it, and one solve on it."""

import contextlib
import os
import pickle
import socket
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rarehpc.cluster import slurm
from rarehpc.cluster.opening import open_dask_pool
from rarehpc.cluster.pool import Lost
from rarehpc.cluster.settings import ClusterSettings
from rarehpc.cluster.site import Site
from rarehpc.cluster.waiting import Backoff, describe_waiting, is_hopeless, log_tail
from rarehpc.engine.tasks import Batch, Solve, Task
from rarehpc.errors import ModelError, RarehpcError
from rarehpc.job.job import Job
from rarehpc.model.loading import load_problem
from rarehpc.model.portable import Model
from rarehpc.study.progress import Reporter
from rarehpc.study.submission import DRIVER_LOG, driver_arguments, submit_driver

_TRIAL_FILE, _VERDICT_FILE = "trial.pickle", "verdict.txt"


@dataclass(frozen=True)
class _Trial:
    settings: ClusterSettings
    task: Task
    problem: bytes

    def run(self, site: Site, reporter: Reporter) -> str:
        task = self.task
        with open_dask_pool(self.settings, site, reporter.say) as pool:
            pool.submit(None, lambda source: (socket.gethostname(), task(source)), pool.share(self.problem), False)
            while not (ended := pool.finished(0.2)):
                if reporter.is_due(pool.state):
                    reporter.show("trial worker", None, pool.state)
        return self._judge(ended[0][1])

    def _judge(self, outcome: Any) -> str:
        if isinstance(outcome, Lost):
            raise RarehpcError(
                outcome.reason or "The worker died during its solve. Check the model, and cluster.memory."
            )
        host, (answers,) = outcome
        if isinstance(answers.parts[0], ModelError):
            raise answers.parts[0]
        worker = "a worker" if self.settings.ranks == 1 else f"a worker with {self.settings.ranks} ranks"
        launcher = f", started by {self.settings.launcher}," if self.settings.kind == "slurm" else ""
        return f"{worker} on {host}{launcher} gave g(0) = {answers.parts[0][0]:.6g}"


def try_one_worker(job: Job | None, reporter: Reporter) -> str:
    """The solve is that of the job's first problem at u = 0, on its coarsest level."""
    settings = job.cluster if job else ClusterSettings()
    model = job.cases[0].model if job else Model(load_problem("linear"))
    task = Task(model.token, [Batch(Solve(0, False), np.zeros((1, model.shape.dims[0])), [1])])
    changes: dict[str, Any] = {"workers": 1}
    if settings.kind == "serial":
        changes |= {"kind": "local", "ranks": 1, "threads": 1}
    trial = _Trial(settings.model_copy(update=changes), task, model.pickled)
    needs_allocation = settings.kind == "slurm" and settings.launcher == "srun" and "SLURM_JOB_ID" not in os.environ
    # Where the store will be, to show that the nodes can see that disk.
    shared = next(folder for folder in job.store.resolve().parents if folder.exists()) if job else None
    start = time.monotonic()
    with tempfile.TemporaryDirectory(prefix="rarehpc-doctor-", dir=shared, ignore_cleanup_errors=True) as folder:
        site = Site(Path(folder))
        verdict = _submit(trial, site, reporter) if needs_allocation else trial.run(site, reporter)
    return f"{verdict} after {time.monotonic() - start:.0f} s"


def run_submitted_trial(folder: Path) -> None:
    """An error goes to the job's log, where `_submit` looks for it."""
    with Reporter() as reporter:
        verdict = pickle.loads((folder / _TRIAL_FILE).read_bytes()).run(Site(folder), reporter)
    (folder / "verdict.new").write_text(verdict, encoding="utf-8")
    (folder / "verdict.new").replace(folder / _VERDICT_FILE)


def _submit(trial: _Trial, site: Site, reporter: Reporter) -> str:
    """In an allocation like the one that `rarehpc submit` would ask for, with room for one worker."""
    from rarehpc.cluster.launchers import cancelled_if_killed
    from rarehpc.cluster.scripts import driver_script

    site.logs.mkdir()
    (site.folder / _TRIAL_FILE).write_bytes(pickle.dumps(trial))
    script = driver_script(trial.settings, site, ["doctor", f"--trial={site.folder}"])
    with cancelled_if_killed(site.drivers, site.folder):
        try:
            return _wait_for_verdict(submit_driver(script, driver_arguments(site), site), site, reporter)
        finally:
            with contextlib.suppress(slurm.SlurmError):
                site.drivers.cancel_all()


def _wait_for_verdict(job: str, site: Site, reporter: Reporter) -> str:
    polls, state = Backoff(), slurm.JobState("PENDING")
    while not (site.folder / _VERDICT_FILE).exists():
        if state.has_ended:
            raise RarehpcError(f"Job {job} ended as {state.state}.{log_tail(site.logs / DRIVER_LOG)}")
        if polls.is_due():
            before, state = state, site.drivers.states().get(job, slurm.JobState("COMPLETED"))
            if state == before and state.state == "PENDING" and is_hopeless(state):
                raise RarehpcError(
                    f"Job {job} can never start, says SLURM: {state.reason}. Correct [cluster] to match."
                )
        (waiting,) = describe_waiting([state])
        if reporter.is_due(waiting):
            reporter.show("trial worker", None, waiting)
        time.sleep(0.2)
    return (site.folder / _VERDICT_FILE).read_text(encoding="utf-8")
