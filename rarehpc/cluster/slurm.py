"""SLURM's commands. None is trusted to succeed the first time."""

import re
import shutil
import subprocess
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

from rarehpc.cluster.environment import for_commands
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
PAUSES = (1.0, 3.0, 9.0)  # seconds between tries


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
    cluster: str = ""

    @property
    def has_ended(self) -> bool:
        return self.state in _ENDED


def is_installed() -> bool:
    return shutil.which("sbatch") is not None


def call(*command: str, is_patient: bool = True) -> str:
    """The output of a command that does no harm if it runs twice."""
    for pause in PAUSES if is_patient else ():
        try:
            return call_once(command, for_commands())
        except NoAnswer:
            time.sleep(pause)
    return call_once(command, for_commands())


def call_once(command: Sequence[str], environment: dict[str, str], script: str = "") -> str:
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


def on_cluster(cluster: str) -> list[str]:
    """The option that sends a command to another cluster of the site. There is none for this host's own."""
    return [f"--clusters={cluster}"] if cluster else []


def time_limits(cluster: str) -> dict[str, str]:
    """Of each partition."""
    lines = call("sinfo", *on_cluster(cluster), "--all", "--noheader", "--format=%R|%l").splitlines()
    return dict(line.split("|", 1) for line in lines if "|" in line)


@cache
def enforces_accounts(cluster: str) -> bool:
    settings = call("scontrol", *on_cluster(cluster), "show", "config", is_patient=False)
    return re.search(r"^AccountingStorageEnforce\s*=.*associations", settings, re.MULTILINE) is not None
