"""`rarehpc status`: how far a study is."""

from collections import Counter
from typing import Any

from rarehpc.cli.arguments import AsJson, StorePath
from rarehpc.cli.output import print_json

_SHOWN_ERRORS = 5


def status(store: StorePath, as_json: AsJson = False) -> None:
    """Show how far a study is, and what is working on it."""
    from rarehpc.study.progress import describe_progress
    from rarehpc.study.status import study_status

    found = study_status(store.expanduser())
    if as_json:
        print_json(found)
        return
    print(f"{store}: {found['state']}, {found['done']} of {found['total']} repetitions done")
    if figures := found["progress"]:
        line = describe_progress(figures, figures["has_many_cases"])
        print(line if found["state"] == "running" else line.removesuffix(", ETA unknown"))
    if found["kept_solves"]:
        print(f"{found['kept_solves']:,} solves are kept; `rarehpc solves` lists them")
    if found["driver"]:
        print(f"driver: {found['driver']}")
    for role, jobs in found["jobs"].items():
        for state, count in Counter(jobs.values()).items():
            numbers = [number for number in jobs if jobs[number] == state]
            print(f"{role} jobs {state}: {count} ({', '.join(numbers[:5])}{', ...' * (count > 5)})")
    _print_trouble(found)


def _print_trouble(found: dict[str, Any]) -> None:
    if found["slurm_error"]:
        print(f"SLURM did not answer, so queued jobs are not shown: {found['slurm_error']}")
    for message, count in Counter(found["errors"]).most_common(_SHOWN_ERRORS):
        print(f"error in {count} repetitions: {message}")
    if found["log"] and found["state"] != "complete":
        print(f"{found['log']} ends:", *found["log_tail"], sep="\n  ")
    if found["state"] == "stopped":
        print("Run or submit the same job to go on.")
