"""One run with a store: a study of one case and one repetition."""

import json
import sys
from pathlib import Path

from rarehpc.cluster.pool import Pool
from rarehpc.cluster.settings import ClusterSettings
from rarehpc.errors import ModelError
from rarehpc.estimators.result import Result
from rarehpc.job.cases import Case
from rarehpc.job.job import Job
from rarehpc.store.layout import read_manifest
from rarehpc.store.writing import is_vacant
from rarehpc.study.progress import Reporter
from rarehpc.study.recorder import result_file
from rarehpc.study.stopping import Stopped
from rarehpc.study.study import RepetitionsFailed, StoppedAt, run_reported


def latest_seed(store: Path) -> int | None:
    """That of the last single estimate in a store, so that a call without a seed goes on with it."""
    records = [] if is_vacant(store) else read_manifest(store).cases
    return next((one.options["estimate_seed"] for one in reversed(records) if "estimate_seed" in one.options), None)


def run_stored(
    case: Case, reporter: Reporter, pool: Pool | None, cluster: ClusterSettings, store: Path, accept_edits: bool
) -> Result:
    path = store.resolve()
    seed = case.seed if is_vacant(path) else read_manifest(path).seed
    options = case.method.options.model_dump(mode="json", exclude_unset=True)
    call = {"problem": case.origin.recipe.name, "method": {"name": case.method.name, **options}, "seed": case.seed}
    job = Job(Path("estimate"), json.dumps(call), {}, 1, seed or 0, store, [case], cluster, keep_samples=0)
    try:
        job = run_reported(job, reporter, accept_edits, pool=pool)
    except RepetitionsFailed as failed:
        error = failed.first.exception or ModelError(failed.first.result.warnings[0])
        raise error from error.__cause__
    except Stopped as stopped:
        if stopped.reason != "Ctrl-C":
            raise
        # As without a store, so that it ends a loop of estimates too.
        print(f"\n{stopped}", file=sys.stderr)
        interrupt = KeyboardInterrupt()
        interrupt.result = stopped.result if isinstance(stopped, StoppedAt) else None  # type: ignore[attr-defined]
        raise interrupt from None
    return Result.load(result_file(path, job.cases[0]))
