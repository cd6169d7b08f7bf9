"""Submitting, listing and cancelling this user's SLURM jobs of one name, on whichever cluster of the site they are."""

import os
import shlex
import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from rarehpc.cluster import slurm
from rarehpc.cluster.environment import cluster_for, for_sbatch
from rarehpc.cluster.slurm import JobState


@dataclass(frozen=True)
class NamedJobs:
    """A job's number means something only on its own cluster, so `record` keeps that for every later command."""

    name: str
    record: Path

    @property
    def cluster(self) -> str:
        """Empty for the one that this host belongs to."""
        try:
            return self.record.read_text(encoding="utf-8")
        except OSError:
            return os.environ.get("SLURM_CLUSTERS", "")

    def submit(self, script: str, arguments: Sequence[str], known: Collection[str] = ()) -> str:
        """The id of the new job. `known` are the ids of the others."""
        cluster = cluster_for(script)
        command = ["sbatch", "--parsable", *slurm.on_cluster(cluster), *arguments]
        if not known:
            self._note_cluster(cluster)  # first, since sbatch's answer may be lost
        pauses = list(slurm.PAUSES)
        while True:
            try:
                job, _, answered = slurm.call_once(command, for_sbatch(script), script).split()[-1].partition(";")
                self._note_cluster(answered or cluster)  # a site's own rules may have chosen
                return job
            except slurm.NoAnswer:
                if not pauses:
                    raise
            except slurm.SlurmError:
                if not known:
                    self._note_cluster("")  # its name may be what was wrong
                raise
            time.sleep(pauses.pop(0))
            for job, found in self.live().items():
                if job not in known and found.state != "COMPLETING":
                    return job  # only the answer was lost

    def states(self, is_patient: bool = True) -> dict[str, JobState]:
        """By id, with the jobs that ended in the last minutes and those in hidden partitions."""
        cluster = self.cluster
        options = ["--all", "--noheader", "--states=all", "--format=%i|%T|%P|%l|%r"]
        printed = slurm.call("squeue", *slurm.on_cluster(cluster), *options, *self._mine, is_patient=is_patient)
        rows = [line.split("|", 4) for line in printed.splitlines() if line.count("|") >= 4]
        return {job: JobState(state, why, partitions, limit, cluster) for job, state, partitions, limit, why in rows}

    def live(self) -> dict[str, JobState]:
        return {job: state for job, state in self.states().items() if not state.has_ended}

    def cancel(self, jobs: Collection[str], is_patient: bool = True) -> None:
        slurm.call("scancel", *slurm.on_cluster(self.cluster), *jobs, is_patient=is_patient)

    def cancel_all(self) -> None:
        slurm.call(*self.cancel_all_command)

    @property
    def cancel_all_command(self) -> list[str]:
        return ["scancel", *slurm.on_cluster(self.cluster), *self._mine]

    def cancel_all_script(self, first: str) -> str:
        """Shell for later, when the cluster is known. The command `first` may delete the record."""
        cancel = f'scancel ${{cluster:+"--clusters=$cluster"}} {shlex.join(self._mine)}'
        tries = f"for pause in 1 3 9 27; do {cancel} && break; sleep $pause; done"
        return f"cluster=$(cat {shlex.quote(str(self.record))}); {first}; {tries}"

    @property
    def _mine(self) -> list[str]:
        return [f"--user={os.getuid()}", f"--name={self.name}"]

    def _note_cluster(self, cluster: str) -> None:
        if not self.record.exists() or cluster != self.cluster:
            self.record.write_text(cluster, encoding="utf-8")
