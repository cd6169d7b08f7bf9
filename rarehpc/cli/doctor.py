"""`rarehpc doctor`: checks before a study."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from rarehpc.cli.arguments import Changes, parse_changes
from rarehpc.errors import RarehpcError


def doctor(
    job: Annotated[str | None, Argument(metavar="[JOB]", help="Try this job's cluster and problem.")] = None,
    changes: Changes = None,
    trial: Annotated[Path | None, Option(hidden=True)] = None,  # the folder of a trial, inside its allocation
) -> None:
    """Check the environment, DOLFINx, SLURM and the network, and try one worker."""
    from rarehpc.job.job import load_job
    from rarehpc.study.doctor import examine
    from rarehpc.study.progress import Reporter
    from rarehpc.study.trial import run_submitted_trial

    if trial is not None:
        run_submitted_trial(trial)
        return
    loaded = None if job is None else load_job(job, parse_changes(changes))
    failed = []
    with Reporter() as reporter:
        for finding in examine(loaded, reporter):
            print(f"{finding.verdict:<7} {finding.subject}: {finding.detail}", flush=True)
            failed += [finding.subject] * (finding.verdict == "FAILED")
    if failed:
        raise RarehpcError(f"These checks failed: {', '.join(failed)}.")
