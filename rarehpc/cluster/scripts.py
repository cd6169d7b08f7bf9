"""The batch scripts of the workers and the driver."""

import shlex
import sys
from collections.abc import Sequence

from dask_jobqueue.slurm import SLURMJob

from rarehpc.cluster.allocation import warning_seconds
from rarehpc.cluster.security import CERTIFICATE, KEY
from rarehpc.cluster.settings import ClusterSettings
from rarehpc.cluster.site import Site
from rarehpc.cluster.units import format_time

_ALIASES = {
    "-A": "--account",
    "-J": "--job-name",
    "-n": "--ntasks",
    "-p": "--partition",
    "-t": "--time",
    "-c": "--cpus-per-task",
}


def worker_script(settings: ClusterSettings, site: Site, scheduler: str, name: str, processes: int) -> str:
    certificate, key = shlex.quote(str(site.keys / CERTIFICATE)), shlex.quote(str(site.keys / KEY))
    no_keys = "The keys are gone: the driver has ended, or this node does not see the folder of the store."
    job = SLURMJob(
        scheduler=scheduler,
        name=name,
        job_name=site.worker_name,
        cores=processes,
        processes=processes,
        memory="0",  # of Dask's own limit; SLURM enforces the real one
        job_mem=f"{settings.memory}M",
        job_directives_skip=["--mem=None"],
        walltime=format_time(settings.walltime),
        queue=settings.partition,
        account=settings.account,
        interface=settings.interface,
        protocol="tls",
        death_timeout=round(min(settings.start_timeout, 60)),
        python=f"exec {shlex.quote(sys.executable)} -P",  # -P: a user's queue.py must not replace Python's
        worker_command="rarehpc.cluster.worker",
        job_extra_directives=["--no-requeue"],
        job_script_prologue=[f"[[ -r {key} ]] || {{ echo {no_keys!r}; exit 1; }}", *settings.setup],
        worker_extra_args=[
            *("--tls-ca-file", certificate, "--tls-cert", certificate, "--tls-key", key),
            *("--nworkers", str(processes), "--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
        ],
    )
    job.job_header = _header([line.removeprefix("#SBATCH ") for line in job.job_header.splitlines()], settings)
    return str(job.job_script())


def driver_script(settings: ClusterSettings, site: Site, arguments: Sequence[str]) -> str:
    """The job that runs `rarehpc` with `arguments`."""
    holds_workers = settings.kind != "slurm" or settings.launcher == "srun"
    walltime = settings.walltime if settings.driver_walltime is None else settings.driver_walltime
    memory = settings.driver_memory
    if settings.kind == "slurm" and holds_workers:
        size = [f"--ntasks={len(settings.job_sizes) + (settings.cores == 1)}", f"--cpus-per-task={settings.cores}"]
        if settings.memory is not None:
            size.append(f"--mem-per-cpu={-(-settings.memory // settings.cores)}M")
            memory = None
    else:
        size = ["--ntasks=1", f"--cpus-per-task={settings.worker_count if settings.kind == 'local' else 1}"]
        memory = settings.memory if memory is None else memory
    optional = {"--partition": settings.partition, "--account": settings.account}
    directives = [
        f"--job-name={site.driver_name}",
        *size,
        *[f"--mem={memory}M"] * (memory is not None),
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


def _header(directives: list[str], settings: ClusterSettings) -> str:
    skipped = set(map(_flag, settings.skip_directives))
    kept = [directive for directive in directives if _flag(directive) not in skipped]
    return "\n".join(f"#SBATCH {directive}" for directive in [*kept, *settings.directives])


def _flag(directive: str) -> str:
    flag = directive.replace("=", " ").split()[0]
    return _ALIASES.get(flag, flag)
