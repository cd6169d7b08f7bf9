"""Stopping a study wherever it runs."""

import os
import signal
import time
from pathlib import Path

from rarehpc.cluster.site import Site
from rarehpc.errors import RarehpcError
from rarehpc.store.layout import RUN_GROUP, read_manifest
from rarehpc.store.lock import current_holder
from rarehpc.study.status import live_jobs

_STOP_SECONDS = 30


def cancel_study(store: Path) -> list[str]:
    """Stop the driver, which saves its work first, and then the workers. Returns what was stopped."""
    read_manifest(store)
    site = Site(store / RUN_GROUP)
    jobs, holder = live_jobs(store), current_holder(store)
    stopped = [f"{role} job {number}" for role, states in jobs.items() for number in states]
    if jobs.get("driver"):
        site.drivers.cancel(jobs["driver"])
    elif holder and holder.is_on_this_host:
        try:
            os.kill(holder.pid, signal.SIGTERM)
        except PermissionError:
            raise RarehpcError(f"{holder} belongs to another user, who has to stop it.") from None
        stopped.append(str(holder))
    elif holder:
        how = f"scancel {holder.slurm_job}" if holder.slurm_job else f"kill {holder.pid} on that host"
        raise RarehpcError(f"The study runs as {holder}, which rarehpc did not submit. Stop it with: {how}")
    until = time.monotonic() + _STOP_SECONDS
    while current_holder(store) and time.monotonic() < until:
        time.sleep(0.2)
    if jobs:
        site.workers.cancel_all()
    return stopped
