"""Sending a study's driver through sbatch."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from rarehpc.cluster import slurm
from rarehpc.cluster.environment import cluster_for, sbatch_notes
from rarehpc.cluster.site import Site
from rarehpc.errors import RarehpcError
from rarehpc.job.job import Job
from rarehpc.store.durable import explaining_disk_errors
from rarehpc.store.layout import RUN_GROUP, read_manifest
from rarehpc.store.lock import current_holder, in_use_message
from rarehpc.store.reading import open_for_reading, read_variable
from rarehpc.store.writing import ensure_store
from rarehpc.study.contents import results_mask
from rarehpc.study.editions import with_editions
from rarehpc.study.plan import admit, as_begun
from rarehpc.study.solver_check import SolverCheck

DRIVER_LOG = "driver.log"


@dataclass(frozen=True)
class Submission:
    """`flags` are those of `rarehpc run` that the driver gets."""

    job: Job
    flags: Sequence[str]

    @property
    def site(self) -> Site:
        return Site(self.job.store / RUN_GROUP)

    @property
    def log(self) -> Path:
        return self.site.logs / DRIVER_LOG

    def preview(self) -> str:
        """Both scripts, each under the command that submits it."""
        from rarehpc.cluster.launchers import worker_arguments
        from rarehpc.cluster.scripts import worker_script

        cluster = self.job.cluster
        parts = [f"# ---- driver: {shlex.join(['sbatch', *driver_arguments(self.site)])}\n{self._script()}"]
        if cluster.kind == "slurm":
            sizes = cluster.job_sizes
            command = shlex.join(["sbatch", *worker_arguments(self.site)]) if cluster.launcher == "sbatch" else "srun"
            script = worker_script(cluster, self.site, "tls://DRIVER:PORT", "NAME", sizes[0])
            parts.append(f"# ---- workers, {len(sizes)} of these: {command}\n{script}")
        if notes := self.notes():
            parts.append("# ---- from outside the job file\n" + "".join(f"# {note}\n" for note in notes))
        return "\n".join(parts)

    def notes(self) -> list[str]:
        """What changes the jobs from outside the job file, or would have."""
        from rarehpc.cluster.scripts import worker_notes

        return list(dict.fromkeys([*sbatch_notes(self._script()), *worker_notes(self.job.cluster, self.site)]))

    def submit(self, accept_edits: bool) -> str:
        """Everything that the driver would refuse is refused here, before the wait in the queue."""
        store, script, arguments = self.job.store, self._script(), driver_arguments(self.site)
        if waiting := self._live_drivers(script):
            raise RarehpcError(f"{store} already has a driver, job {min(waiting)}. Wait, or use `rarehpc cancel`.")
        with explaining_disk_errors(store):
            ensure_store(store.resolve(), self.job.seed)
            if holder := current_holder(store):
                raise RarehpcError(in_use_message(store, holder))
            manifest, root = read_manifest(store), open_for_reading(store)
            results = results_mask(read_variable(root, manifest, "status"), read_variable(root, manifest, "done"))
            job = with_editions(self.job, SolverCheck(self.job, accept_edits, pool=None))
            admit(as_begun(job, manifest), manifest, results, accept_edits)
            self.site.logs.mkdir(exist_ok=True)
            self._snapshot.write_text(self.job.text, encoding="utf-8")
        return submit_driver(script, arguments, self.site)

    def _live_drivers(self, script: str) -> dict[str, slurm.JobState]:
        """On the cluster that the last one went to, even if the job now names another."""
        drivers, wanted = self.site.drivers, cluster_for(script)
        try:
            return drivers.live()
        except slurm.SlurmError as error:
            if isinstance(error, slurm.NoAnswer) or drivers.cluster in ("", wanted):
                raise
            return {}  # SLURM knows no such cluster: the store comes from another site

    @property
    def _snapshot(self) -> Path:
        """The driver reads a copy, since users edit the job file while it waits in the queue."""
        return self.site.folder / "job.toml"

    def _script(self) -> str:
        from rarehpc.cluster.scripts import driver_script

        places = [f"--folder={self.job.path.resolve().parent}", f"--store={self.job.store.resolve()}"]
        return driver_script(self.job.cluster, self.site, ["run", str(self._snapshot), *self.flags, *places])


def driver_arguments(site: Site) -> list[str]:
    return [f"--job-name={site.drivers.name}", f"--output={site.log_pattern(DRIVER_LOG)}"]


def submit_driver(script: str, arguments: Sequence[str], site: Site) -> str:
    try:
        return site.drivers.submit(script, arguments)
    except slurm.NoAnswer as error:
        raise RarehpcError(
            f"SLURM does not answer:\n{error}\nRun the same command later. It refuses if this job did get through."
        ) from None
    except slurm.SlurmError as error:
        raise RarehpcError(f"SLURM rejected the driver's job:\n{error}\nCorrect [cluster] to match.") from None
