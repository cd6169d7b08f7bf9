"""What commands print on standard output."""

import contextlib
import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rarehpc.job.job import Job


@contextlib.contextmanager
def only_results_on_stdout() -> Iterator[None]:
    """Send whatever a model prints to standard error, from compiled code and workers too."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)


def print_json(value: Any) -> None:
    from rarehpc.arrays import as_json

    print(json.dumps(as_json(value), indent=2))


def print_costs(job: "Job") -> None:
    from rarehpc.results.columns import aligned
    from rarehpc.study.costing import cost_cases
    from rarehpc.study.progress import clock

    with only_results_on_stdout():
        costings = list(cost_cases(job))
    lines = [["case", "calls a run", "known from", "core-hours"]]
    for costing in costings:
        record = costing.case.record(job.repetitions)
        name = ", ".join([record.problem, record.method, *(f"{key} = {record.options[key]}" for key in record.given)])
        lines.append([name, f"{costing.calls:,.0f}", costing.basis, f"{costing.seconds * job.repetitions / 3600:.3g}"])
    print(*aligned(lines, left=1), sep="\n")
    seconds, workers = job.repetitions * sum(costing.seconds for costing in costings), job.cluster.worker_count
    print(
        f"All {job.repetitions} repetitions: about {seconds / 3600:.3g} core-hours, "
        f"or {clock(seconds / workers)} on {workers} busy workers like this machine."
    )


def print_summary(store: Path) -> None:
    from rarehpc.results.text import summary_text

    print(summary_text(store))
