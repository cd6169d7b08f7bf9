"""Checks of an installation and a cluster, to run before a study does."""

import platform
import socket
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from rarehpc.cluster import slurm
from rarehpc.cluster.network import interface_addresses, scheduler_host
from rarehpc.cluster.opening import open_dask_pool
from rarehpc.cluster.pool import Lost
from rarehpc.cluster.settings import ClusterSettings, available_cores
from rarehpc.cluster.site import Site
from rarehpc.engine.tasks import Batch, Solve, Task
from rarehpc.errors import InputError, ModelError, RarehpcError, describe
from rarehpc.job.job import Job
from rarehpc.model.loading import load_problem
from rarehpc.model.portable import Model
from rarehpc.study.progress import Reporter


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
        "SLURM": _slurm,
        "interfaces": lambda: _interfaces(settings),
        "trial worker": lambda: _trial_worker(job, settings, reporter),
    }
    optional = {"DOLFINx": InputError} | ({} if settings.kind == "slurm" else {"SLURM": slurm.SlurmError})
    for subject, check in checks.items():
        try:
            yield Finding(subject, "ok", check())
        except Exception as error:
            is_optional = isinstance(error, optional.get(subject, ()))
            yield Finding(subject, "absent" if is_optional else "FAILED", describe(error))


def _environment() -> str:
    packages = ", ".join(f"{name} {version(name)}" for name in ("rarehpc", "numpy", "dask", "zarr", "numba"))
    return f"Python {platform.python_version()} at {sys.executable}; {packages}; {available_cores()} cores"


def _dolfinx() -> str:
    values = [load_problem("diffusion-1d", backend=name).evaluate(np.ones(10), 0) for name in ("dolfinx", "native")]
    if not np.allclose(values[0], values[1]):
        raise RarehpcError(f"A trial solve gave {values[0]}, not {values[1]}. Reinstall DOLFINx with MUMPS.")
    return f"version {sys.modules['dolfinx'].__version__} compiles and solves"


def _slurm() -> str:
    if not slurm.is_installed():
        raise slurm.SlurmError("sbatch is not on the PATH.")
    partitions = slurm.call("sinfo", "--noheader", "--format=%P (limit %l)").splitlines()
    return f"{slurm.call('sbatch', '--version').strip()}; partitions: {', '.join(dict.fromkeys(partitions))}"


def _interfaces(settings: ClusterSettings) -> str:
    text = ", ".join(f"{name} {address}" for name, address in interface_addresses().items())
    if settings.kind != "slurm":
        return text
    host = scheduler_host(settings)
    caveat = ", which other nodes cannot reach: set cluster.interface" * host.startswith("127.")
    return f"{text}; the scheduler listens on {host}{caveat}"


def _trial_worker(job: Job | None, settings: ClusterSettings, reporter: Reporter) -> str:
    """One worker as the job would start it, and one solve of the job's problem on its coarsest level."""
    model = job.cases[0].model if job else Model(load_problem("linear"))
    task = Task(model.token, [Batch(Solve(0, False), np.zeros((1, model.shape.dims[0])), [1])])
    kind = "local" if settings.kind == "serial" else settings.kind
    one = settings.model_copy(update={"kind": kind, "workers": 1, "launcher": "sbatch"})
    # Where the store will be, to show that the nodes can see that disk.
    shared = next(folder for folder in job.store.resolve().parents if folder.exists()) if job else None
    start = time.monotonic()
    with (
        tempfile.TemporaryDirectory(prefix="rarehpc-doctor-", dir=shared, ignore_cleanup_errors=True) as folder,
        open_dask_pool(one, Site(Path(folder)), reporter.say) as pool,
    ):
        pool.submit(None, lambda source: (socket.gethostname(), task(source)), pool.share(model.pickled), False)
        while not (ended := pool.finished(0.2)):
            if reporter.is_due(pool.state):
                reporter.show("trial worker", None, pool.state)
    return f"{_judge(ended[0][1])} after {time.monotonic() - start:.0f} s"


def _judge(outcome: Any) -> str:
    if isinstance(outcome, Lost):
        raise RarehpcError("The worker died during its solve. Check the model, and cluster.memory.")
    host, (answers,) = outcome
    if isinstance(answers.parts[0], ModelError):
        raise answers.parts[0]
    return f"a worker on {host} gave g(0) = {answers.parts[0][0]:.6g}"
