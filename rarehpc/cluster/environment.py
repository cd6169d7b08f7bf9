"""The environment variables that change what SLURM's commands do."""

import os
from collections.abc import Mapping

from rarehpc.cluster.directives import flags_in, rivals_of

_SITE = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT")
# Inside a job, SLURM_ would pass the job's own size on to those that it submits. The others filter what is seen.
_OF_COMMANDS = ("SLURM_", "SQUEUE_", "SCANCEL_", "SCONTROL_", "SINFO_")
_FLAGS = {"SBATCH_TIMELIMIT": "--time", "SBATCH_MEM_PER_NODE": "--mem", "SBATCH_REQ_SWITCH": "--switches"}
# With one of these, the job could not be followed or its log not be found.
_NEVER = {f"SBATCH_{name}" for name in ("ARRAY_INX", "CLUSTERS", "ERROR", "JOB_NAME", "OUTPUT", "WAIT")}
_OF_STEPS = (
    *("SRUN_", "SLURM_EXPORT_ENV", "SLURM_NTASKS_PER_", "SLURM_DISTRIBUTION", "SLURM_TIMELIMIT", "SLURM_OVERLAP"),
    *("SLURM_WHOLE", "SLURM_NO_KILL", "SLURM_LABELIO", "SLURM_STD", "SLURM_IMMEDIATE", "SLURM_CPU_BIND"),
)


def for_commands() -> dict[str, str]:
    return {
        name: value for name, value in os.environ.items() if not name.startswith(_OF_COMMANDS) or name.startswith(_SITE)
    }


def for_sbatch(script: str) -> dict[str, str]:
    """To sbatch, a variable counts for more than a line of the script. Here the script wins."""
    flags = flags_in(script)
    return {name: value for name, value in for_commands().items() if not _why_ignored(name, flags)}


def for_steps(environment: Mapping[str, str]) -> dict[str, str]:
    """Without the variables that would give a step another size, place, limit or environment than srun is told."""
    return {name: value for name, value in environment.items() if not name.startswith(_OF_STEPS)}


def sbatch_notes(script: str) -> list[str]:
    """A sentence on each variable that changes this script's job, or would have."""
    flags = flags_in(script)
    notes = []
    for name, value in sorted(os.environ.items()):
        if name.startswith(("SBATCH_", "SLURM_CLUSTERS")):
            reason = _why_ignored(name, flags)
            notes.append(f"{name}={value!r} in the environment " + (f"is ignored: {reason}." if reason else "applies."))
    return notes


def _why_ignored(name: str, flags: set[str]) -> str:
    if name in _NEVER:
        return "rarehpc could not follow such a job"
    if not name.startswith("SBATCH_"):
        return ""
    flag = _FLAGS.get(name, "--" + name.removeprefix("SBATCH_").lower().replace("_", "-"))
    taken = flags & {flag, *rivals_of(flag)}
    return f"the job sets {min(taken)}" if taken else ""
