"""Sending a study's driver through sbatch."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from rarehpc.cluster import slurm
from rarehpc.cluster.site import Site
from rarehpc.errors import RarehpcError
from rarehpc.job.job import Job
from rarehpc.store.durable import explaining_disk_errors
from rarehpc.store.layout import RUN_GROUP, read_manifest
from rarehpc.store.lock import current_holder, in_use_message
from rarehpc.store.reading import open_for_reading, read_variable
from rarehpc.store.writing import ensure_store
from rarehpc.study.plan import as_begun, merged_manifest, results_mask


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
        return self.site.logs / "driver.log"

    def preview(self) -> str:
        """Both scripts, each under the command that submits it."""
        from rarehpc.cluster.launchers import worker_arguments
        from rarehpc.cluster.scripts import worker_script

        cluster = self.job.cluster
        parts = [f"# ---- driver: {shlex.join(['sbatch', *self._arguments()])}\n{self._script()}"]
        if cluster.kind == "slurm":
            sizes = cluster.job_sizes
            command = shlex.join(["sbatch", *worker_arguments(self.site)]) if cluster.launcher == "sbatch" else "srun"
            script = worker_script(cluster, self.site, "tls://DRIVER:PORT", "NAME", sizes[0])
            parts.append(f"# ---- workers, {len(sizes)} of these: {command}\n{script}")
        return "\n".join(parts)

    def submit(self, accept_edits: bool) -> str:
        """Everything that the driver would refuse is refused here, before the wait in the queue."""
        store, script, arguments = self.job.store, self._script(), self._arguments()
        if waiting := slurm.live_jobs_named(self.site.driver_name):
            raise RarehpcError(f"{store} already has a driver, job {min(waiting)}. Wait, or use `rarehpc cancel`.")
        with explaining_disk_errors(store):
            ensure_store(store.resolve(), self.job.seed)
            if holder := current_holder(store):
                raise RarehpcError(in_use_message(store, holder))
            manifest, root = read_manifest(store), open_for_reading(store)
            results = results_mask(read_variable(root, manifest, "status"), read_variable(root, manifest, "done"))
            merged_manifest(as_begun(self.job, manifest), manifest, results, accept_edits)
            self.site.logs.mkdir(exist_ok=True)
            self._snapshot.write_text(self.job.text, encoding="utf-8")
        try:
            return slurm.submit(script, arguments)
        except slurm.SlurmError as error:
            raise RarehpcError(f"SLURM rejected the driver's job:\n{error}\nCorrect [cluster] to match.") from None

    @property
    def _snapshot(self) -> Path:
        """The driver reads a copy, since users edit the job file while it waits in the queue."""
        return self.site.folder / "job.toml"

    def _arguments(self) -> list[str]:
        return [f"--job-name={self.site.driver_name}", f"--output={self.site.log_pattern(self.log.name)}"]

    def _script(self) -> str:
        from rarehpc.cluster.scripts import driver_script

        places = [f"--folder={self.job.path.resolve().parent}", f"--store={self.job.store.resolve()}"]
        return driver_script(self.job.cluster, self.site, ["run", str(self._snapshot), *self.flags, *places])
