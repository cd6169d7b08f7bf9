"""What a run that does not learn says when it finds its solves slow."""

from rarehpc.estimators.auto_options import AutoOptions
from rarehpc.estimators.budget import rounded_up
from rarehpc.estimators.methods import Method
from rarehpc.estimators.status_warnings import could_learn, how_to_learn
from rarehpc.model.problem import Shape
from rarehpc.study.forecast import expected_cost
from rarehpc.study.progress import clock

_SLOW_SOLVE = 0.02  # seconds; above it, learning saves more time than it takes
_LONG_RUN = 60.0  # seconds, summed over workers
_SPARE = 1.5  # times the solves that learning is expected to take


def advice_if_slow(method: Method, shape: Shape, level: int, seconds: float, workers: int) -> str:
    """`seconds` is the time of one solve on `level`. Empty if there is nothing to say."""
    cost, finest_seconds = expected_cost(method, shape), seconds / shape.costs[level]
    if not could_learn(method, shape) or seconds < _SLOW_SOLVE or cost * finest_seconds < _LONG_RUN:
        return ""
    cap = rounded_up(_SPARE * expected_cost(_with_learning(method), shape))
    if cost <= cap:
        return ""
    where = "one worker" if workers == 1 else f"{workers} workers"
    return (
        f"A solve takes {seconds:.3g} s, and a run without learning needs roughly {float(f'{cost:.2g}'):,.0f} of them: "
        f"{clock(cost * finest_seconds / workers)} on {where}. For an answer from fewer solves, "
        f"{how_to_learn(method)}, and max_calls={cap} to cap them."
    )


def _with_learning(method: Method) -> Method:
    if isinstance(method.options, AutoOptions):
        return method.with_options(learn=True)
    return Method("auto", AutoOptions(learn=True))
