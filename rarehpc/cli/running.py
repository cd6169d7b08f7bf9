"""The commands that start and stop work."""

import math
import shlex
import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from rarehpc.cli.arguments import (
    AcceptEdits,
    AsJson,
    Changes,
    JobName,
    OtherStore,
    ProblemName,
    Seed,
    StorePath,
    Workers,
    parse_changes,
    split_changes,
)
from rarehpc.cli.output import only_results_on_stdout, print_costs, print_json, print_summary


def estimate(
    problem: ProblemName,
    method: Annotated[str | None, Option("--method", help="`rarehpc list` shows the methods.")] = None,
    seed: Seed = None,
    changes: Changes = None,
    workers: Workers = None,
    as_json: AsJson = False,
) -> None:
    """Estimate one failure probability."""
    from rarehpc.estimators.methods import DEFAULT_METHOD, find_method
    from rarehpc.model.loading import load_problem
    from rarehpc.study.single import estimate_on, local_pool

    with only_results_on_stdout():
        problem_options, method_options = split_changes(changes, problem, method or DEFAULT_METHOD)
        chosen = find_method(method or DEFAULT_METHOD, method_options)
        loaded = load_problem(problem, **problem_options)
        with local_pool(workers) as pool:
            result = estimate_on(pool, loaded, chosen, seed)
    if as_json:
        print_json(result.to_dict() | {"problem": problem, "reference": loaded.reference})
    else:
        print(result)
        if loaded.reference is not None:
            print(
                f"reference    {loaded.reference:.4g}" + f" ({loaded.reference_source})" * bool(loaded.reference_source)
            )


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
    from rarehpc.study.job import load_job
    from rarehpc.study.overrides import with_flags
    from rarehpc.study.stopping import WALLTIME, Stopped
    from rarehpc.study.study import RepetitionsFailed, run_job

    with only_results_on_stdout():
        loaded = load_job(job, with_flags(parse_changes(changes), store, workers), folder)
    if dry_run:
        print_costs(loaded)
        return
    allocation = requeueable_allocation()
    try:
        with only_results_on_stdout():
            run_job(loaded, accept_edits, deadline=allocation.deadline if allocation else math.inf)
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


def submit(
    job: JobName,
    store: OtherStore = None,
    workers: Workers = None,
    changes: Changes = None,
    accept_edits: AcceptEdits = False,
    dry_run: Annotated[bool, Option("--dry-run", help="Print the batch scripts and submit nothing.")] = False,
) -> None:
    """Run a study as a SLURM job."""
    from rarehpc.study.job import load_job
    from rarehpc.study.overrides import with_flags
    from rarehpc.study.submission import Submission

    with only_results_on_stdout():
        loaded = load_job(job, with_flags(parse_changes(changes), store, workers))
    flags = [f"--set={change}" for change in changes or []] + [f"--workers={workers}"] * (workers is not None)
    submission = Submission(loaded, flags + ["--accept-edits"] * accept_edits)
    if dry_run:
        print(submission.preview())
        return
    print(f"Submitted batch job {submission.submit(accept_edits)}")
    print(f"Log: {submission.log}\nFollow it with: rarehpc status {shlex.quote(str(loaded.store))}", file=sys.stderr)


def cancel(store: StorePath) -> None:
    """Stop a study and its SLURM jobs. Its work so far is kept."""
    from rarehpc.study.cancelling import cancel_study

    stopped = cancel_study(store.expanduser())
    print(f"Stopped {', '.join(stopped)}." if stopped else "Nothing is running on this store.")
