"""Checks of an installation and a cluster, to run before a study does."""

import platform
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib.metadata import version
from importlib.util import find_spec

import numpy as np

from rarehpc.cluster import slurm
from rarehpc.cluster.environment import cluster_for
from rarehpc.cluster.network import interface_addresses, scheduler_host
from rarehpc.cluster.settings import ClusterSettings, available_cores
from rarehpc.errors import InputError, RarehpcError, describe
from rarehpc.job.job import Job
from rarehpc.model.loading import load_problem
from rarehpc.study.progress import Reporter
from rarehpc.study.trial import try_one_worker


@dataclass(frozen=True)
class Finding:
    subject: str
    verdict: str  # "ok", "absent" for something optional, or "FAILED"
    detail: str


def examine(job: Job | None, reporter: Reporter) -> Iterator[Finding]:
    settings = job.cluster if job else ClusterSettings()
    checks: dict[str, Callable[[], str]] = {
        "environment": _environment,
        "DOLFINx": _dolfinx,
        "SLURM": lambda: _slurm(settings),
        "interfaces": lambda: _interfaces(settings),
        "trial worker": lambda: try_one_worker(job, reporter),
    }
    optional = {"DOLFINx": InputError} | ({} if settings.kind == "slurm" else {"SLURM": slurm.SlurmError})
    for subject, check in checks.items():
        try:
            yield Finding(subject, "ok", check())
        except Exception as error:
            is_optional = isinstance(error, optional.get(subject, ()))
            yield Finding(subject, "absent" if is_optional else "FAILED", describe(error))


def _environment() -> str:
    names = ["rarehpc", "numpy", "dask", "zarr", *(["numba"] if find_spec("numba") else [])]
    packages = ", ".join(f"{name} {version(name)}" for name in names)
    return f"Python {platform.python_version()} at {sys.executable}; {packages}; {available_cores()} cores"


def _dolfinx() -> str:
    values = [load_problem("diffusion-1d", backend=name).evaluate(np.ones(10), 0) for name in ("dolfinx", "native")]
    if not np.allclose(values[0], values[1]):
        raise RarehpcError(f"A trial solve gave {values[0]}, not {values[1]}. Reinstall DOLFINx with MUMPS.")
    return f"version {sys.modules['dolfinx'].__version__} compiles and solves"


def _slurm(settings: ClusterSettings) -> str:
    if not slurm.is_installed():
        raise slurm.SlurmError("sbatch is not on the PATH.")
    cluster = cluster_for("".join(f"#SBATCH {directive}\n" for directive in settings.directives))
    partitions = slurm.call(
        "sinfo", *slurm.on_cluster(cluster), "--all", "--noheader", "--format=%P (limit %l)"
    ).splitlines()
    return f"{slurm.call('sbatch', '--version').strip()}; partitions: {', '.join(dict.fromkeys(partitions))}"


def _interfaces(settings: ClusterSettings) -> str:
    text = ", ".join(f"{name} {address}" for name, address in interface_addresses().items())
    if settings.kind != "slurm":
        return text
    host = scheduler_host(settings)
    caveat = ", which other nodes cannot reach: set cluster.interface" if host.startswith("127.") else ""
    return f"{text}; the scheduler listens on {host}{caveat}"
