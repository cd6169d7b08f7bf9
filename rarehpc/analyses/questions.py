"""Curves of probabilities, and the value that gives a target."""

import os
from typing import Any

from numpy.typing import ArrayLike

from rarehpc.analyses.estimate import run_once
from rarehpc.estimators.methods import Method, find_question
from rarehpc.estimators.result import Result
from rarehpc.model.problem import Problem
from rarehpc.results.answers import Curve, Solution, curve_of, solution_of


def curve(
    problem: Problem | str | os.PathLike[str],
    values: ArrayLike,
    over: str | None = None,
    *,
    seed: int | None = None,
    client: Any = None,
    workers: int | None = None,
    store: str | os.PathLike[str] | None = None,
    known: Any = None,
    progress: bool | None = None,
    accept_edits: bool = False,
    **options: Any,
) -> Curve:
    """P(g <= t) for each t in `values`, or P(g <= 0) for each value of `over`, from one shared set of solves.

    `over` is the name of a constant input, or "NAME.mean" or "NAME.std" of a random one, whose other moment stays.
    The rest is as in `estimate` with `auto`: `rel_error` holds for each value, and `max_calls` for all together.
    """
    method = find_question("curve", {"values": values, "over": over}, options)
    return as_curve(method, run_once(problem, method, seed, client, workers, store, known, progress, accept_edits))


def solve_for(
    problem: Problem | str | os.PathLike[str],
    over: str | None = None,
    between: tuple[float, float] | None = None,
    *,
    beta: float | None = None,
    probability: float | None = None,
    seed: int | None = None,
    client: Any = None,
    workers: int | None = None,
    store: str | os.PathLike[str] | None = None,
    known: Any = None,
    progress: bool | None = None,
    accept_edits: bool = False,
    **options: Any,
) -> Solution:
    """The value of `over`, `between` two bounds, at which P(g <= 0) has the target `beta` or `probability`.

    Without `over`, it is the threshold t at which P(g <= t) has that target, and `between` may be left out. The rest is
    as in `curve`. `rel_error` is that of the probability at the solution.
    """
    table = {"over": over, "between": between, "beta": beta, "probability": probability}
    method = find_question("solve-for", table, options)
    return as_solution(method, run_once(problem, method, seed, client, workers, store, known, progress, accept_edits))


def as_curve(method: Method, result: Result) -> Curve:
    return curve_of(result.history, dict(method.options), **_outcome(result))


def as_solution(method: Method, result: Result) -> Solution:
    return solution_of(result.history, dict(method.options), result=result, **_outcome(result))


def _outcome(result: Result) -> dict[str, Any]:
    return {name: getattr(result, name) for name in ("units", "calls", "status", "warnings", "seed")}
