"""What a run that does not learn says when it finds its solves slow."""

from rarehpc.estimators.auto_options import AutoOptions
from rarehpc.estimators.methods import Method
from rarehpc.model.problem import Shape
from rarehpc.study.forecast import expected_cost
from rarehpc.study.progress import clock

_SLOW_SOLVE = 0.02  # seconds; above it, learning saves more time than it takes
_LONG_RUN = 60.0  # seconds, summed over workers
_FEW_SOLVES = 300


def advice_if_slow(method: Method, shape: Shape, level: int, seconds: float, workers: int) -> str:
    """`seconds` is the time of one solve on `level`. Empty if there is nothing to say."""
    cost, finest_seconds = expected_cost(method, shape), seconds / shape.costs[level]
    if method.learns(shape) or seconds < _SLOW_SOLVE or cost * finest_seconds < _LONG_RUN or cost <= _FEW_SOLVES:
        return ""
    where = "one worker" if workers == 1 else f"{workers} workers"
    setting = "set" if isinstance(method.options, AutoOptions) else 'use the method "auto" with'
    return (
        f"A solve takes {seconds:.3g} s, and a run without learning needs roughly {float(f'{cost:.2g}'):,.0f} of them: "
        f"{clock(cost * finest_seconds / workers)} on {where}. For an answer from a few hundred solves, {setting} "
        f"learn=True, and max_calls={_FEW_SOLVES} to cap them."
    )
