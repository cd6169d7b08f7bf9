"""The environment variables that change what SLURM's commands do."""

import os
from collections.abc import Mapping

from rarehpc.cluster.directives import cluster_in, flags_in, rivals_of
from rarehpc.errors import InputError

# An MPI's module sets these, so that srun starts ranks that find each other.
_OF_MPI = ("SLURM_MPI_TYPE", "SLURM_PMI_KVS_", "SLURM_PMIX_DIRECT_", "SLURM_PMIX_FENCE", "SLURM_PMIX_TIMEOUT")
_SITE = ("SLURM_CONF", "SLURM_JWT")
_CLUSTER_VARIABLES = ("SBATCH_CLUSTERS", "SLURM_CLUSTERS")  # each command is told its cluster by an option instead
# Inside a job, SLURM_ would pass the job's own size on to those that it submits. The others filter what is seen.
_OF_COMMANDS = ("SLURM_", "SQUEUE_", "SCANCEL_", "SCONTROL_", "SINFO_")
_FLAGS = {
    "SLURM_CLUSTERS": "--clusters",
    "SBATCH_TIMELIMIT": "--time",
    "SBATCH_MEM_PER_NODE": "--mem",
    "SBATCH_REQ_SWITCH": "--switches",
}
# With one of these, the job could not be followed or its log not be found.
_NEVER = {f"SBATCH_{name}" for name in ("ARRAY_INX", "ERROR", "JOB_NAME", "OUTPUT", "WAIT")}
_OF_STEPS = (
    *("SRUN_", "SLURM_EXPORT_ENV", "SLURM_NTASKS_PER_", "SLURM_DISTRIBUTION", "SLURM_TIMELIMIT", "SLURM_OVERLAP"),
    *("SLURM_WHOLE", "SLURM_NO_KILL", "SLURM_LABELIO", "SLURM_STD", "SLURM_IMMEDIATE", "SLURM_CPU_BIND"),
)
_OF_ALL_GPUS = {"SLURM_GPUS", "SLURM_GPUS_PER_NODE", "SLURM_GPUS_PER_SOCKET"}  # srun would ask for them in each step


def for_commands() -> dict[str, str]:
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith((*_OF_COMMANDS, *_CLUSTER_VARIABLES)) or name.startswith((*_SITE, *_OF_MPI))
    }


def cluster_for(script: str) -> str:
    """The one of the site's clusters that is to run the script. Empty for this host's own."""
    named = [cluster_in(script), *(os.environ.get(name, "") for name in _CLUSTER_VARIABLES)]
    cluster = next(filter(None, named), "")
    if "," in cluster or cluster == "all":
        raise InputError(
            f"SLURM would choose among the clusters {cluster!r} for each job, but a driver and its workers must be "
            'on the same. Name one in [cluster], as in directives = ["--clusters=NAME"].'
        )
    return cluster


def for_sbatch(script: str) -> dict[str, str]:
    """To sbatch, a variable counts for more than a line of the script. Here the script wins."""
    flags = flags_in(script)
    return {name: value for name, value in for_commands().items() if not _why_ignored(name, flags)}


def for_steps(environment: Mapping[str, str]) -> dict[str, str]:
    """Without the variables that would give a step another size, place, limit or environment than srun is told."""
    return {
        name: value for name, value in environment.items() if not (name.startswith(_OF_STEPS) or name in _OF_ALL_GPUS)
    }


def sbatch_notes(script: str) -> list[str]:
    """A sentence on each variable that changes this script's job, or would have."""
    flags = flags_in(script)
    notes = []
    for name, value in sorted(os.environ.items()):
        if name.startswith(("SBATCH_", *_CLUSTER_VARIABLES, *_OF_MPI)):
            reason = _why_ignored(name, flags)
        elif name.startswith("SLURM_") and not name.startswith(_SITE) and "SLURM_JOB_ID" not in os.environ:
            reason = "to give it to the jobs, export it in cluster.setup"  # inside a job, they are that job's own
            if not for_steps({name: value}):
                reason = "[cluster] shapes the steps"
        else:
            continue
        notes.append(f"{name}={value!r} in the environment " + (f"is ignored: {reason}." if reason else "applies."))
    return notes


def _why_ignored(name: str, flags: set[str]) -> str:
    if name in _NEVER:
        return "rarehpc could not follow such a job"
    if not name.startswith(("SBATCH_", *_CLUSTER_VARIABLES)):
        return ""
    flag = _FLAGS.get(name, "--" + name.removeprefix("SBATCH_").lower().replace("_", "-"))
    taken = flags & {flag, *rivals_of(flag)}
    return f"the job sets {min(taken)}" if taken else ""
