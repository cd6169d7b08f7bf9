"""Starting groups of workers: as jobs of their own, or as steps of the driver's allocation."""

import contextlib
import os
import shlex
import subprocess
from collections.abc import Iterator
from pathlib import Path

from rarehpc.cluster import slurm
from rarehpc.cluster.scripts import worker_script
from rarehpc.cluster.settings import ClusterSettings
from rarehpc.cluster.site import Site
from rarehpc.cluster.slurm import JobState
from rarehpc.errors import InputError

_KEPT_LOGS = 50


class Sbatch:
    def __init__(self, settings: ClusterSettings, site: Site, scheduler: str) -> None:
        self._settings, self._site, self._scheduler = settings, site, scheduler

    def start(self, name: str, processes: int) -> str:
        """Start workers whose names begin with `name`. Returns the id of their job."""
        script = worker_script(self._settings, self._site, self._scheduler, name, processes)
        return slurm.submit(script, worker_arguments(self._site))

    def states(self) -> dict[str, JobState]:
        return slurm.jobs_named(self._site.worker_name)

    def cancel(self, job: str) -> None:
        slurm.call("scancel", job)

    def close(self) -> None:
        with contextlib.suppress(slurm.SlurmError):
            slurm.call(*slurm.cancel_command(self._site.worker_name))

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
        super().__init__(settings, site, scheduler)
        self._steps: dict[str, subprocess.Popen[bytes]] = {}

    def start(self, name: str, processes: int) -> str:
        script = worker_script(self._settings, self._site, self._scheduler, name, processes)
        step = f"{os.environ['SLURM_JOB_ID']}-{name}"
        # --mpi=none: each worker's MPI is a world of one, not a rank of the step.
        size = ["--nodes=1", "--ntasks=1", f"--cpus-per-task={processes}", "--exact", "--mpi=none"]
        # Without a size of its own, a step takes all the memory of its node and blocks the next.
        shares_memory = "SLURM_MEM_PER_CPU" not in os.environ
        command = [
            "srun",
            f"--job-name={self._site.worker_name}",
            *size,
            *["--mem=0"] * shares_memory,
            "bash",
            "-c",
            script,
        ]
        with self.log(step).open("wb") as log:
            self._steps[step] = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
            )
        return step

    def states(self) -> dict[str, JobState]:
        return {step: JobState("RUNNING" if srun.poll() is None else "FAILED") for step, srun in self._steps.items()}

    def cancel(self, job: str) -> None:
        self._steps[job].terminate()

    def close(self) -> None:
        for srun in self._steps.values():
            srun.terminate()
        for srun in self._steps.values():
            with contextlib.suppress(subprocess.TimeoutExpired):
                srun.wait(10)


def worker_arguments(site: Site) -> list[str]:
    """Paths go on sbatch's command line, where they need no quoting."""
    return [f"--job-name={site.worker_name}", f"--output={site.log_pattern('worker-%j.log')}"]


@contextlib.contextmanager
def open_launcher(settings: ClusterSettings, site: Site, scheduler: str) -> Iterator[Sbatch]:
    site.logs.mkdir(exist_ok=True)
    launcher = (Srun if settings.launcher == "srun" else Sbatch)(settings, site, scheduler)
    launcher.close()  # whatever an earlier driver left behind
    # The pipe closes however this process ends, SIGKILL included.
    clean_up = f"{shlex.join(slurm.cancel_command(site.worker_name))}; rm -rf {shlex.quote(str(site.keys))}"
    with subprocess.Popen(
        ["sh", "-c", f"trap '' HUP INT TERM USR1; read -r _ || {{ {clean_up}; }}"],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    ) as watchdog:
        try:
            yield launcher
        finally:
            launcher.close()
            watchdog.communicate(b"dismissed\n")
