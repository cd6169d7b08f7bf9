"""The command of a SLURM worker job: Dask's worker, with the settings of a local one."""

import argparse
import ctypes
import os
import signal
import socket
import subprocess
import sys
from typing import Any
from urllib.parse import urlsplit

from rarehpc.cluster.ranks.layout import Layout
from rarehpc.errors import RarehpcError

_SET_PARENT_DEATH_SIGNAL = 1  # of Linux's prctl
DASK_CONFIG: dict[str, Any] = {
    "distributed.scheduler.allowed-failures": 0,  # the dispatcher retries, and finds the guilty solve
    "distributed.scheduler.worker-ttl": None,  # a long solve may hold the GIL; see liveness.py
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    # Every worker and nanny runs these timers, which add up where many share a machine.
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.large-graph-warning-threshold": "1GB",
    # Dask has workers hand freed memory back at once, which costs a solver a fifth of its time in page faults.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**27,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
}


def main() -> None:
    parser = argparse.ArgumentParser(allow_abbrev=False)
    for option in "--name", "--nworkers", "--layout", "--local-directory":
        parser.add_argument(option)
    own, arguments = parser.parse_known_args()
    if own.layout and int(own.nworkers) > 1:
        _run_side_by_side([f"{own.name}-{number}" for number in range(int(own.nworkers))])
    host = _address_towards(arguments[0])
    if "--interface" not in arguments:  # or Dask would listen on all of them
        arguments += ["--host", host]
    if own.layout:
        _start_ranks(Layout.from_text(own.layout), host)
        arguments.append("--no-nanny")  # the model runs elsewhere, so this process neither crashes nor holds the GIL

    import dask
    from distributed.cli.dask_worker import main as run_worker

    from rarehpc.cluster.private_folder import private_dask_folder

    dask.config.set(DASK_CONFIG | {"distributed.comm.require-encryption": True})
    with private_dask_folder(own.local_directory):
        run_worker([*arguments, "--name", own.name, "--nworkers", own.nworkers])


def _start_ranks(layout: Layout, host: str) -> None:
    """Before the worker connects, so that it takes no solves while its ranks wait for cores."""
    from rarehpc.cluster.ranks.solving import prepare

    try:
        prepare(layout, host)
    except RarehpcError as error:
        sys.exit(str(error))


def _run_side_by_side(names: list[str]) -> None:
    """One process for each. The first to end takes the job along, which is then replaced whole."""
    for name in names:
        subprocess.Popen([*sys.orig_argv, "--name", name, "--nworkers", "1"], preexec_fn=_die_with_parent)
    sys.exit(os.waitstatus_to_exitcode(os.wait()[1]))


def _die_with_parent() -> None:
    """A SLURM without cgroups loses sight of an orphan, so one that hangs while closing would stay for good."""
    ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, int(signal.SIGKILL))


def _address_towards(scheduler: str) -> str:
    place = urlsplit(scheduler)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((place.hostname, place.port))  # sends nothing; it only picks the route
        return str(probe.getsockname()[0])


if __name__ == "__main__":
    main()
