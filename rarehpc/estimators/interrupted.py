"""What a run has found when it is interrupted."""

from dataclasses import replace

from rarehpc.estimators.result import Result
from rarehpc.estimators.run import Run


def result_so_far(run: Run, seed: int | None) -> Result:
    estimate = run.so_far
    result = replace(run.result(), status="interrupted", seed=seed)
    return replace(result, probability=estimate.probability, cov=estimate.cov, interval=estimate.interval)
