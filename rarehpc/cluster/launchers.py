"""Starting groups of workers: as jobs of their own, or as steps of the driver's allocation."""

import contextlib
import os
import shlex
import shutil
import subprocess
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path

from rarehpc.cluster import slurm
from rarehpc.cluster.allocation import requeueable_allocation
from rarehpc.cluster.environment import for_commands, for_steps
from rarehpc.cluster.named_jobs import NamedJobs
from rarehpc.cluster.scripts import worker_script
from rarehpc.cluster.settings import ClusterSettings
from rarehpc.cluster.site import Site
from rarehpc.cluster.slurm import JobState
from rarehpc.cluster.steps import Steps, nodes_with_resources
from rarehpc.errors import InputError

_KEPT_LOGS = 50
_STARTED = "The worker's step has started on"
NO_FREE_CORES = "no free cores in the allocation"


class Sbatch:
    def __init__(self, settings: ClusterSettings, site: Site, scheduler: str) -> None:
        self._settings, self._site, self._scheduler = settings, site, scheduler
        self._wanted: set[str] = set()

    def start(self, name: str, processes: int) -> str:
        """Start workers whose names begin with `name`. Returns the id of their job."""
        script = worker_script(self._settings, self._site, self._scheduler, name, processes)
        job = self._site.workers.submit(script, worker_arguments(self._site), self._wanted)
        self._wanted.add(job)
        return job

    def states(self) -> dict[str, JobState]:
        states = self._site.workers.states(is_patient=False)  # the study must not wait for it
        live = {job for job, found in states.items() if not found.has_ended and found.state != "COMPLETING"}
        if strays := live - self._wanted:  # of an sbatch that timed out and yet went through, or a scancel that did not
            with contextlib.suppress(slurm.SlurmError):
                self._site.workers.cancel(strays, is_patient=False)
        return states

    def drop(self, job: str, has_ended: bool) -> None:
        self._wanted.discard(job)
        if not has_ended:
            self._site.workers.cancel([job])

    def close(self) -> None:
        self._site.workers.cancel_all()

    def start_afresh(self) -> str:
        """Do what may bring workers back when none can start any more, and say what that was."""
        return ""

    def log(self, job: str) -> Path:
        return self._site.logs / f"worker-{job}.log"

    def prune_logs(self, live: list[str]) -> None:
        """Keep those of the live jobs and of the last few, since a long study starts thousands."""
        with contextlib.suppress(OSError):
            ended = set(self._site.logs.glob("worker-*.log")) - set(map(self.log, live))
            for log in sorted(ended, key=lambda log: log.stat().st_mtime)[:-_KEPT_LOGS]:
                log.unlink()


class Srun(Sbatch):
    def __init__(self, settings: ClusterSettings, site: Site, scheduler: str) -> None:
        if "SLURM_JOB_ID" not in os.environ:
            raise InputError('launcher = "srun" needs an allocation. Use `rarehpc submit`, or run inside salloc.')
        if shutil.which("srun") is None:
            raise InputError('srun was not found. Put it on the PATH in cluster.setup, or use launcher = "sbatch".')
        super().__init__(settings, site, scheduler)
        self._steps: dict[str, subprocess.Popen[bytes]] = {}
        self._started: set[str] = set()
        self._chosen_nodes: dict[str, str] = {}  # of the steps that SLURM does not place

    def start(self, name: str, processes: int) -> str:
        script = worker_script(self._settings, self._site, self._scheduler, name, processes)
        command = [shutil.which("bash") or "bash", "-c", f'echo "{_STARTED} $HOSTNAME."\n{script}']
        step = f"{os.environ['SLURM_JOB_ID']}-{name}"
        if self._settings.ranks == 1:  # otherwise the worker stays beside the driver, and its ranks are the step
            # --mpi=none: each worker's MPI is a world of one, not a rank of the step.
            size = self._options(step, processes * self._settings.threads)
            command = ["srun", f"--job-name={self._site.workers.name}", *size, "--mpi=none", *command]
        with self.log(step).open("wb") as log:
            self._steps[step] = subprocess.Popen(
                command,
                env=for_steps(os.environ),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        return step

    @cached_property
    def _sharing(self) -> Steps:
        return Steps(len(self._settings.job_sizes), 1, nodes_with_resources())

    def _options(self, step: str, cores: int) -> list[str]:
        if not self._sharing.must_overlap:
            return self._sharing.options(cores)
        node = self._sharing.emptiest_node(Counter(self._chosen_nodes.values()))
        self._chosen_nodes[step] = node.name
        return self._sharing.options(cores, node)

    def states(self) -> dict[str, JobState]:
        return {step: self._state(step) for step in self._steps}

    def _state(self, step: str) -> JobState:
        if self._steps[step].poll() is not None:
            return JobState("FAILED")
        with contextlib.suppress(OSError):
            if step not in self._started and _STARTED in self.log(step).read_text(errors="replace"):
                self._started.add(step)
        return JobState("RUNNING") if step in self._started else JobState("PENDING", NO_FREE_CORES)

    def drop(self, job: str, has_ended: bool) -> None:
        self._steps[job].terminate()
        self._chosen_nodes.pop(job, None)

    def close(self) -> None:
        for srun in self._steps.values():
            srun.terminate()
        for srun in self._steps.values():
            with contextlib.suppress(subprocess.TimeoutExpired):
                srun.wait(10)

    def start_afresh(self) -> str:
        """An allocation never gets a lost node back, but a requeued job gets new ones."""
        if (allocation := requeueable_allocation()) is None:
            return ""
        allocation.requeue()
        return f"Job {allocation.job} is requeued, and goes on in a new allocation."


def worker_arguments(site: Site) -> list[str]:
    """Paths go on sbatch's command line, where they need no quoting."""
    return [f"--job-name={site.workers.name}", f"--output={site.log_pattern('worker-%j.log')}"]


@contextlib.contextmanager
def open_launcher(
    settings: ClusterSettings, site: Site, scheduler: str, say: Callable[[str], None]
) -> Iterator[Sbatch]:
    site.logs.mkdir(exist_ok=True)
    launcher = (Srun if settings.launcher == "srun" else Sbatch)(settings, site, scheduler)
    with contextlib.suppress(slurm.SlurmError):
        launcher.close()  # whatever an earlier driver left behind
    with cancelled_if_killed(site.workers, site.keys):
        try:
            yield launcher
        finally:
            try:
                launcher.close()
            except slurm.SlurmError as error:
                if slurm.is_installed():
                    command = shlex.join(site.workers.cancel_all_command)
                    say(f"Worker jobs may be left; each ends within a minute of running, or by `{command}`. {error}")


@contextlib.contextmanager
def cancelled_if_killed(jobs: NamedJobs, folder: Path) -> Iterator[None]:
    """If this process dies inside the block, the jobs are cancelled and `folder` is deleted."""
    cancel = jobs.cancel_all_script(first=f"rm -rf {shlex.quote(str(folder))}")
    # The pipe closes however this process ends, SIGKILL included.
    with subprocess.Popen(
        ["sh", "-c", f"trap '' HUP INT TERM USR1; read -r _ || {{ {cancel}; }}"],
        env=for_commands(),
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    ) as watchdog:
        try:
            yield
        finally:
            watchdog.communicate(b"dismissed\n")
