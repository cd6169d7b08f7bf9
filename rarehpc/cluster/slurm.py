"""SLURM's commands. None is trusted to succeed the first time."""

import os
import re
import shutil
import subprocess
import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from rarehpc.cluster.environment import for_commands, for_sbatch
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
# What a busy or restarting controller causes, as against a refusal.
_PASSING = re.compile(
    r"timed out|unable to contact|temporarily|try again|zero bytes|connection (refused|reset)|not connected|"
    r"communication \w+ failure|standby mode|unexpected (message|missing socket)|authentication error",
    re.IGNORECASE,
)
_PAUSES = (1.0, 3.0, 9.0)  # seconds between tries


class SlurmError(RarehpcError):
    """A command of SLURM failed. The message holds its own words."""


class NoAnswer(SlurmError):
    """The controller did not answer. It may have done what was asked all the same."""


@dataclass(frozen=True)
class JobState:
    state: str
    reason: str = ""
    partitions: str = ""
    time_limit: str = ""

    @property
    def has_ended(self) -> bool:
        return self.state in _ENDED


def is_installed() -> bool:
    return shutil.which("sbatch") is not None


def call(*command: str, is_patient: bool = True) -> str:
    """The output of a command that does no harm if it runs twice."""
    for pause in _PAUSES if is_patient else ():
        try:
            return _call_once(command, for_commands())
        except NoAnswer:
            time.sleep(pause)
    return _call_once(command, for_commands())


def _call_once(command: Sequence[str], environment: dict[str, str], script: str = "") -> str:
    try:
        # In a session of its own, so that Ctrl-C cannot cut a submission in half.
        done = subprocess.run(
            command, input=script, env=environment, capture_output=True, text=True, timeout=120, start_new_session=True
        )
    except FileNotFoundError:
        raise SlurmError(
            f'{command[0]} was not found. Run this on a node of the cluster, or use `rarehpc run` with kind = "local".'
        ) from None
    except subprocess.TimeoutExpired:
        raise NoAnswer(f"{command[0]} did not answer in two minutes. Check that SLURM is up.") from None
    if done.returncode:
        words = done.stderr.strip() or f"{command[0]} ended with status {done.returncode}."
        raise NoAnswer(words) if _PASSING.search(words) else SlurmError(words)
    return done.stdout


def submit(script: str, arguments: Sequence[str], name: str, known: Collection[str] = ()) -> str:
    """The id of the new job. `known` are the ids of other jobs with its `name`."""
    pauses = list(_PAUSES)
    while True:
        try:
            printed = _call_once(["sbatch", "--parsable", *arguments], for_sbatch(script), script)
            return printed.split()[-1].split(";")[0]
        except NoAnswer:
            if not pauses:
                raise
        time.sleep(pauses.pop(0))
        for job, found in live_jobs_named(name).items():
            if job not in known and found.state != "COMPLETING":
                return job  # only the answer was lost


def jobs_named(name: str, is_patient: bool = True) -> dict[str, JobState]:
    """This user's jobs by id, with those that ended in the last minutes and those in hidden partitions."""
    command = ["squeue", "--all", "--noheader", "--states=all", *_mine(name), "--format=%i|%T|%P|%l|%r"]
    rows = [line.split("|", 4) for line in call(*command, is_patient=is_patient).splitlines() if line.count("|") >= 4]
    return {job: JobState(state, reason, partitions, limit) for job, state, partitions, limit, reason in rows}


def live_jobs_named(name: str) -> dict[str, JobState]:
    return {job: state for job, state in jobs_named(name).items() if not state.has_ended}


def time_limits() -> dict[str, str]:
    """Of each partition."""
    lines = call("sinfo", "--all", "--noheader", "--format=%R|%l").splitlines()
    return dict(line.split("|", 1) for line in lines if "|" in line)


def cancel_command(name: str) -> list[str]:
    return ["scancel", *_mine(name)]


def _mine(name: str) -> list[str]:
    return [f"--user={os.getuid()}", f"--name={name}"]
