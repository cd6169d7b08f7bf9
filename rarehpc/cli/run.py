"""`rarehpc run`: a study, from this process."""

import math
import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from rarehpc.cli.arguments import (
    AcceptEdits,
    Changes,
    JobName,
    OtherStore,
    Workers,
    parse_changes,
)
from rarehpc.cli.output import only_results_on_stdout, print_costs, print_summary


def run(
    job: JobName,
    store: OtherStore = None,
    workers: Workers = None,
    changes: Changes = None,
    accept_edits: AcceptEdits = False,
    dry_run: Annotated[bool, Option("--dry-run", help="List the cases and their cost, from a short probe.")] = False,
    folder: Annotated[Path | None, Option(hidden=True)] = None,  # of the original, when JOB is submit's copy
) -> None:
    """Run a study, or go on with one, and print its summary."""
    from rarehpc.cluster.allocation import requeueable_allocation
    from rarehpc.job.job import load_job
    from rarehpc.job.overrides import with_flags
    from rarehpc.study.stopping import WALLTIME, Stopped
    from rarehpc.study.study import RepetitionsFailed, require_estimates, run_job

    with only_results_on_stdout():
        loaded = load_job(job, with_flags(parse_changes(changes), store, workers), folder)
    if dry_run:
        print_costs(loaded)
        return
    allocation = requeueable_allocation()
    try:
        with only_results_on_stdout():
            loaded = run_job(loaded, accept_edits, deadline=allocation.deadline if allocation else math.inf)
    except Stopped as stopped:
        if allocation is None or stopped.reason != WALLTIME:
            raise
        print(
            f"The walltime is near. The work so far is saved; requeueing job {allocation.job}.",
            file=sys.stderr,
            flush=True,
        )
        allocation.requeue()
        return
    except RepetitionsFailed:
        print_summary(loaded.store)
        raise
    print_summary(loaded.store)
    require_estimates(loaded)
