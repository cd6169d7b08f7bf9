"""SLURM's commands."""

import os
import shutil
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass

from rarehpc.errors import RarehpcError

_ENDED = {
    "BOOT_FAIL",
    "CANCELLED",
    "COMPLETED",
    "DEADLINE",
    "FAILED",
    "NODE_FAIL",
    "OUT_OF_MEMORY",
    "PREEMPTED",
    "TIMEOUT",
}
_SITE_VARIABLES = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT")


class SlurmError(RarehpcError):
    """A command of SLURM failed. The message holds its own words."""


@dataclass(frozen=True)
class JobState:
    state: str
    reason: str = ""

    @property
    def has_ended(self) -> bool:
        return self.state in _ENDED


def is_installed() -> bool:
    return shutil.which("sbatch") is not None


def call(*command: str, script: str = "") -> str:
    # Inside a job, these variables would pass the job's own size on to those that it submits.
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("SLURM_") or k.startswith(_SITE_VARIABLES)}
    try:
        # In a session of its own, so that Ctrl-C cannot cut a submission in half.
        done = subprocess.run(
            command, input=script, env=inherited, capture_output=True, text=True, timeout=120, start_new_session=True
        )
    except FileNotFoundError:
        raise SlurmError(
            f'{command[0]} was not found. Run this on a node of the cluster, or use `rarehpc run` with kind = "local".'
        ) from None
    except subprocess.TimeoutExpired:
        raise SlurmError(f"{command[0]} did not answer in two minutes. Check that SLURM is up.") from None
    if done.returncode:
        raise SlurmError(done.stderr.strip() or f"{command[0]} ended with status {done.returncode}.")
    return done.stdout


def submit(script: str, arguments: Sequence[str]) -> str:
    """The id of the new job."""
    return call("sbatch", "--parsable", *arguments, script=script).split()[-1].split(";")[0]


def jobs_named(name: str) -> dict[str, JobState]:
    """This user's jobs by id, with those that ended in the last minutes."""
    lines = call("squeue", "--noheader", "--states=all", *_mine(name), "--format=%i|%T|%r").splitlines()
    return {
        job: JobState(state, reason) for job, state, reason in (line.split("|", 2) for line in lines if "|" in line)
    }


def live_jobs_named(name: str) -> dict[str, JobState]:
    return {job: state for job, state in jobs_named(name).items() if not state.has_ended}


def cancel_command(name: str) -> list[str]:
    return ["scancel", *_mine(name)]


def _mine(name: str) -> list[str]:
    return [f"--user={os.getuid()}", f"--name={name}"]
