"""How far a study is, and what is working on it."""

import json
from collections import Counter, deque
from pathlib import Path
from typing import Any

from rarehpc.cluster import slurm
from rarehpc.cluster.site import Site
from rarehpc.store.layout import PROGRESS_FILE, RUN_GROUP, read_manifest
from rarehpc.store.lock import current_holder
from rarehpc.store.reading import open_for_reading, read_variable
from rarehpc.store.solves import read_solves

_LOG_LINES = 8


def study_status(store: Path) -> dict[str, Any]:
    manifest, holder = read_manifest(store), current_holder(store)
    root = open_for_reading(store)
    done, status, warnings = (read_variable(root, manifest, name) for name in ("done", "status", "warnings"))
    errors = Counter(text.partition("\n")[0] for text in warnings[done & (status == "error")].tolist())
    total = sum(case.repetitions for case in manifest.cases)
    try:
        jobs, slurm_error = live_jobs(store), ""
    except slurm.SlurmError as error:  # the store may have been copied off its cluster
        jobs, slurm_error = {}, str(error)

    if holder:
        state = "running"
    elif jobs.get("driver"):
        state = "queued"
    elif total and done.sum() == total:
        state = "finished with errors" if errors else "complete"
    else:
        state = "stopped"
    log = Site(store / RUN_GROUP).logs / "driver.log"
    return {
        "state": state,
        "done": int(done.sum()),
        "total": total,
        "kept_solves": sum(len(solves.values) for solves in read_solves(root).values()),
        "progress": _progress(store, is_running=holder is not None),
        "errors": dict(errors),
        "slurm_error": slurm_error,
        "driver": str(holder or ""),
        "jobs": {role: {number: _describe(job) for number, job in found.items()} for role, found in jobs.items()},
        "log": str(log) if log.exists() else "",
        "log_tail": _tail(log) if log.exists() else [],
    }


def _progress(store: Path, is_running: bool) -> dict[str, Any] | None:
    """What the driver saw last. None once it has finished."""
    try:
        figures = dict(json.loads((store / PROGRESS_FILE).read_bytes()))
    except (OSError, ValueError):
        return None
    return figures if is_running else figures | {"rate": None, "seconds_left": None}


def _describe(job: slurm.JobState) -> str:
    return f"queued ({job.reason})" if job.state == "PENDING" else job.state.lower()


def _tail(log: Path) -> list[str]:
    with log.open(errors="replace") as file:
        return [line.rstrip() for line in deque(file, _LOG_LINES)]


def live_jobs(store: Path) -> dict[str, dict[str, slurm.JobState]]:
    """The queued and running SLURM jobs of a store, by role. Empty where there is no SLURM to ask."""
    site = Site(store / RUN_GROUP)
    if not (slurm.is_installed() and site.logs.exists()):
        return {}
    return {"driver": site.drivers.live(), "worker": site.workers.live()}
