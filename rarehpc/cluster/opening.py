"""Starting and ending the workers that a `[cluster]` table asks for."""

import contextlib
import logging
import os
import socket
import sys
import time
from collections.abc import Callable, Iterator
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import dask
from distributed import Client, LocalCluster
from distributed.security import Security

from rarehpc.capacity import allow_many_connections
from rarehpc.cluster.dask_pool import DaskPool, Supervisor
from rarehpc.cluster.liveness import space_heartbeats, watch_for_frozen_workers
from rarehpc.cluster.network import scheduler_host
from rarehpc.cluster.private_folder import private_dask_folder
from rarehpc.cluster.ranks.layout import layout_of, thread_variables
from rarehpc.cluster.settings import ClusterSettings
from rarehpc.cluster.site import Site
from rarehpc.cluster.worker import DASK_CONFIG
from rarehpc.errors import InputError, RarehpcError

_LOOPBACK = "127.0.0.1"
# Its styles and images. Dask's other routes would show the workers' logs to any user of the node, or be their proxy.
_DASHBOARD_CONFIG = {"distributed.scheduler.http.routes": ["distributed.http.statics"]}
# Ctrl-C reaches the whole process group, but it is for the driver to act on.
_QUIET_ON_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, lambda *_: None)\n"


@contextlib.contextmanager
def open_dask_pool(settings: ClusterSettings, site: Site | None, say: Callable[[str], None]) -> Iterator[DaskPool]:
    if settings.dashboard and find_spec("bokeh") is None:
        raise InputError("cluster: the dashboard needs bokeh. Run pip install bokeh, or remove dashboard.")
    with contextlib.ExitStack() as stack:
        supervisor: Supervisor | None = None
        if settings.kind == "external":
            client = stack.enter_context(_connect(settings))
        elif settings.kind == "local":
            stack.enter_context(_main_module_hidden())
            if settings.threads > 1:
                stack.enter_context(_variables_set(thread_variables(settings.threads)))
            client = _start_scheduler(settings, Security.temporary(), _LOOPBACK, say, stack)
            supervisor = _LocalWatch(settings.start_timeout)
        else:
            assert site is not None
            client, supervisor = _start_on_slurm(settings, site, say, stack)
        if settings.dashboard and settings.kind != "external":
            say(f"The dashboard is at http://{_LOOPBACK}:{settings.dashboard}/status on {socket.gethostname()}.")
        yield stack.enter_context(contextlib.closing(DaskPool(client, supervisor, layout_of(settings, site))))


def _start_on_slurm(
    settings: ClusterSettings, site: Site, say: Callable[[str], None], stack: contextlib.ExitStack
) -> tuple[Client, Supervisor]:
    from rarehpc.cluster.launchers import open_launcher
    from rarehpc.cluster.scripts import worker_notes
    from rarehpc.cluster.security import temporary_keys
    from rarehpc.cluster.supervision import SlurmSupervisor

    host = scheduler_host(settings)
    for note in worker_notes(settings, site):
        say(note)
    site.clear_keys()
    security = stack.enter_context(temporary_keys(site.keys))
    client = _start_scheduler(settings, security, host, say, stack)
    launcher = stack.enter_context(open_launcher(settings, site, client.scheduler.address, say))
    return client, SlurmSupervisor(launcher, settings, say)


def _start_scheduler(
    settings: ClusterSettings, security: Security, host: str, say: Callable[[str], None], stack: contextlib.ExitStack
) -> Client:
    allow_many_connections()
    stack.enter_context(dask.config.set(DASK_CONFIG | (_DASHBOARD_CONFIG if settings.dashboard else {})))
    # As a file: Dask would pass a text through the shared temporary folder, under a name that others can take first.
    preload = stack.enter_context(private_dask_folder()) / "rarehpc_preload.py"
    preload.write_text(_QUIET_ON_CTRL_C + _without_this_process_mpi(), encoding="utf-8")
    cluster = LocalCluster(
        n_workers=settings.worker_count if settings.kind == "local" else 0,
        threads_per_worker=1,
        processes=True,
        host=host,
        protocol="tls://",
        security=security,
        memory_limit=0,  # Dask would pause a worker for good over a mesh that it cannot spill
        dashboard_address=f"{_LOOPBACK}:{settings.dashboard or 0}",
        scheduler_kwargs={"dashboard": bool(settings.dashboard)},
        silence_logs=logging.CRITICAL,
        preload=[str(preload)],
    )
    stack.callback(_close_quietly, cluster)
    space_heartbeats(cluster.scheduler)
    stack.callback(watch_for_frozen_workers(cluster, say).cancel)
    client = Client(cluster, set_as_default=False)
    stack.callback(_close_quietly, client)
    return client


def _without_this_process_mpi() -> str:
    """Code for a local worker to run first.

    If the problem file has started Open MPI here, that has set variables behind the back of os.environ. They would
    make a worker take itself for this process, and its mpiexec end without a word.
    """
    prefixes = ("OMPI_", "OPAL_", "ORTE_", "PMIX_", "PRTE_")
    kept = [name for name in os.environ if name.startswith(prefixes)]
    inherited = f"[name for name in os.environ if name.startswith({prefixes}) and name not in {kept}]"
    return f"import os\nfor name in {inherited}:\n    del os.environ[name]\n"


def _close_quietly(part: Any) -> None:
    # A worker in the middle of a solve is killed after a moment, which Dask reports as a time-out.
    with contextlib.suppress(TimeoutError, OSError):
        part.close()


def _connect(settings: ClusterSettings) -> Client:
    address = str(settings.address)
    is_file = ":" not in address
    if is_file and not Path(address).expanduser().is_file():
        raise InputError(f'cluster: there is no scheduler file {address}. Give its path, or "tcp://host:port".')
    where = {"scheduler_file": str(Path(address).expanduser())} if is_file else {"address": address}
    try:
        return Client(**where, timeout=min(settings.start_timeout, 10), set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise RarehpcError(
            f"Cannot connect to the Dask scheduler at {address}: {error}. Check that it runs and, for tls://, that "
            "Dask's configuration names your keys."
        ) from None


@contextlib.contextmanager
def _variables_set(variables: dict[str, str]) -> Iterator[None]:
    """Local workers inherit them. Dask's own setting for this gives way to whatever the environment holds."""
    before = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            del os.environ[name]
        os.environ.update(before)


@contextlib.contextmanager
def _main_module_hidden() -> Iterator[None]:
    """Keep spawned workers from running the user's script again, so that it needs no `__main__` guard."""
    main = sys.modules["__main__"]
    spec, main.__spec__ = getattr(main, "__spec__", None), ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec


class _LocalWatch:
    """Dask's nannies restart local workers. This ends the wait if they cannot."""

    def __init__(self, patience: float) -> None:
        self._patience = patience
        self._absent_since: float | None = None

    def check(self, connected: set[str]) -> str:
        self._absent_since = None if connected else self._absent_since or time.monotonic()
        if self._absent_since and time.monotonic() - self._absent_since > self._patience:
            raise RarehpcError("The local workers died and did not come back. Run the same command to go on.")
        return ""
