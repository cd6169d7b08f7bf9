"""The command of a SLURM worker job: Dask's worker, with the settings of a local one."""

import socket
import sys
from typing import Any
from urllib.parse import urlsplit

DASK_CONFIG: dict[str, Any] = {
    "distributed.scheduler.allowed-failures": 0,  # the dispatcher retries, and finds the guilty solve
    "distributed.scheduler.worker-ttl": None,  # a long solve may hold the GIL, and with it the heartbeat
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
    import dask
    from distributed.cli.dask_worker import main as run_worker

    arguments = sys.argv[1:]
    if "--interface" not in arguments:  # or Dask would listen on all of them
        arguments += ["--host", _address_towards(arguments[0])]
    dask.config.set(DASK_CONFIG | {"distributed.comm.require-encryption": True})
    run_worker(arguments)


def _address_towards(scheduler: str) -> str:
    place = urlsplit(scheduler)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((place.hostname, place.port))  # sends nothing; it only picks the route
        return str(probe.getsockname()[0])


if __name__ == "__main__":
    main()
