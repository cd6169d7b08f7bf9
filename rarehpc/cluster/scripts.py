"""The batch scripts of the workers and the driver."""

import math
import shlex
import sys
from collections.abc import Sequence

from rarehpc.cluster.allocation import warning_seconds
from rarehpc.cluster.directives import flag_of, rivals_of
from rarehpc.cluster.environment import sbatch_notes
from rarehpc.cluster.jobqueue import jobqueue_notes, slurm_job
from rarehpc.cluster.ranks.layout import layout_of, thread_variables
from rarehpc.cluster.security import CERTIFICATE, KEY
from rarehpc.cluster.settings import ClusterSettings
from rarehpc.cluster.site import Site
from rarehpc.cluster.units import format_time

_WHOLE_CORES = "--threads-per-core=1"


def worker_script(settings: ClusterSettings, site: Site, scheduler: str, name: str, processes: int) -> str:
    certificate, key = shlex.quote(str(site.keys / CERTIFICATE)), shlex.quote(str(site.keys / KEY))
    no_keys = "The keys are gone: the driver has ended, or this node does not see the folder of the store."
    prologue = [f"[[ -r {key} ]] || {{ echo {no_keys!r}; exit 1; }}"]
    if settings.launcher == "srun":
        prologue.append("unset SLURM_STEP_ID SLURM_STEPID  # or Open MPI takes a worker for a rank of srun, and aborts")
    if settings.threads > 1:
        prologue += [f"export {variable}={count}" for variable, count in thread_variables(settings.threads).items()]
    layout = layout_of(settings, site)
    job = slurm_job(
        settings,
        scheduler=scheduler,
        name=name,
        job_name=site.workers.name,
        cores=processes,
        processes=processes,
        memory="0",  # of Dask's own limit; SLURM enforces the real one
        job_mem="0",
        job_directives_skip=["-n 1", "--cpus-per-task=", "--mem="],  # _worker_size gives these
        walltime=format_time(settings.walltime),
        protocol="tls",
        death_timeout=round(min(settings.start_timeout, 60)),
        python=f"exec {shlex.quote(sys.executable)} -P",  # -P: a user's queue.py must not replace Python's
        worker_command="rarehpc.cluster.worker",
        job_extra_directives=[*_worker_size(settings, processes), "--no-requeue"],
        job_script_prologue=[*prologue, *settings.setup],
        worker_extra_args=[
            *("--tls-ca-file", certificate, "--tls-cert", certificate, "--tls-key", key),
            *("--nworkers", str(processes), "--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
            *(["--layout", shlex.quote(layout.to_text())] if layout and layout.ranks > 1 else []),
        ],
    )
    job.job_header = _header([line.removeprefix("#SBATCH ") for line in job.job_header.splitlines()], settings)
    return str(job.job_script())


def _worker_size(settings: ClusterSettings, processes: int) -> list[str]:
    if settings.ranks > 1:
        size = [f"--ntasks={processes * settings.ranks}", f"--cpus-per-task={settings.threads}"]
        return [*size, _WHOLE_CORES, *_memory_per_cpu(settings)]
    size = ["--ntasks=1", f"--cpus-per-task={processes * settings.threads}"]
    if settings.threads > 1:
        size.append(_WHOLE_CORES)
    if settings.memory is not None:
        size.append(f"--mem={settings.memory}M")
    return size


def _memory_per_cpu(settings: ClusterSettings) -> list[str]:
    """For a job that may span nodes, where --mem would count once on each."""
    if settings.memory is None:
        return []
    return [f"--mem-per-cpu={math.ceil(settings.memory / (settings.workers_per_job * settings.cores_per_worker))}M"]


def _driver_size(settings: ClusterSettings) -> list[str]:
    if settings.kind == "slurm" and settings.launcher == "srun":
        size = _allocation_size(settings)
        if settings.memory is not None:
            return [*size, *_memory_per_cpu(settings)]
    else:
        cores = settings.worker_count * settings.cores_per_worker if settings.kind == "local" else 1
        size = ["--ntasks=1", f"--cpus-per-task={cores}"]
    memory = settings.memory if settings.driver_memory is None else settings.driver_memory
    return size if memory is None else [*size, f"--mem={memory}M"]


def _allocation_size(settings: ClusterSettings) -> list[str]:
    """Of a driver's job that holds its workers as steps."""
    if settings.ranks > 1:
        tasks, cores = settings.worker_count * settings.ranks + 1, settings.threads
    else:
        cores = settings.workers_per_job * settings.threads
        tasks = len(settings.job_sizes) + (cores == 1)
    size = [f"--ntasks={tasks}", f"--cpus-per-task={cores}", "--no-kill"]  # a lost node must not end the rest
    # An allocation counts hardware threads, but a step takes whole cores: an odd number would leave steps waiting.
    if cores % 2 or settings.cores_per_worker > 1:
        size.append(_WHOLE_CORES)
    return size


def driver_script(settings: ClusterSettings, site: Site, arguments: Sequence[str]) -> str:
    """The job that runs `rarehpc` with `arguments`."""
    walltime = settings.walltime if settings.driver_walltime is None else settings.driver_walltime
    optional = {"--partition": settings.partition, "--account": settings.account}
    directives = [
        f"--job-name={site.drivers.name}",
        *_driver_size(settings),
        *[f"{flag}={value}" for flag, value in optional.items() if value],
        f"--time={format_time(walltime)}",
        f"--signal=B:USR1@{warning_seconds(walltime)}",
        "--requeue",
        "--open-mode=append",
    ]
    lines = [
        "#!/usr/bin/env bash",
        _header(directives, settings),
        "",
        "trap '' USR1  # until rarehpc listens for it",
        *settings.setup,
        f"exec {shlex.join([sys.executable, '-P', '-m', 'rarehpc', *arguments])}",
    ]
    return "\n".join(lines) + "\n"


def worker_notes(settings: ClusterSettings, site: Site) -> list[str]:
    """What changes the workers' jobs from outside the job file, or would have."""
    if settings.kind != "slurm":
        return []
    notes = jobqueue_notes(settings)
    if settings.launcher == "sbatch":
        notes += sbatch_notes(worker_script(settings, site, "tls://DRIVER:PORT", "NAME", 1))
    return notes


def _header(directives: list[str], settings: ClusterSettings) -> str:
    skipped = set(map(flag_of, settings.skip_directives))
    skipped |= {rival for directive in settings.directives for rival in rivals_of(flag_of(directive))}
    kept = [directive for directive in directives if flag_of(directive) not in skipped]
    return "\n".join(f"#SBATCH {directive}" for directive in [*kept, *settings.directives])
