"""`rarehpc estimate`: one failure probability."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from rarehpc.cli.arguments import (
    AcceptEdits,
    AsJson,
    Changes,
    KeptIn,
    Known,
    ProblemName,
    Progress,
    Seed,
    Sensitivity,
    Workers,
    split_changes,
)
from rarehpc.cli.output import only_results_on_stdout, print_json
from rarehpc.errors import RarehpcError

if TYPE_CHECKING:
    from rarehpc.estimators.methods import Method
    from rarehpc.estimators.result import Result
    from rarehpc.model.problem import Problem


def estimate(
    problem: ProblemName,
    method: Annotated[
        str | None, Option("--method", help="One of `rarehpc list`, or a .py file with your own.")
    ] = None,
    seed: Seed = None,
    changes: Changes = None,
    workers: Workers = None,
    store: KeptIn = None,
    known: Known = None,
    accept_edits: AcceptEdits = False,
    progress: Progress = True,
    as_json: AsJson = False,
    sensitivity: Sensitivity = False,
) -> None:
    """Estimate one failure probability."""
    from rarehpc.estimators.methods import DEFAULT_METHOD, find_method
    from rarehpc.model.loading import load_problem
    from rarehpc.results.failure_table import failure_as_text, failure_of

    with only_results_on_stdout():
        problem_options, method_options = split_changes(changes, problem, method or DEFAULT_METHOD)
        chosen = find_method(method or DEFAULT_METHOD, method_options)
        loaded = load_problem(problem, **problem_options)
        result = run_from_shell(loaded, chosen, seed, workers, store, known, accept_edits, progress)
    if as_json:
        print_json(result.to_dict() | {"problem": problem, "reference": loaded.reference})
    else:
        print(result)
        if loaded.reference is not None:
            source = f" ({loaded.reference_source})" if loaded.reference_source else ""
            print(f"reference    {loaded.reference:.4g}{source}")
        if sensitivity:
            print(f"\n{failure_as_text(failure_of(result))}")
    if math.isnan(result.probability):
        raise RarehpcError(f"The run ended without an estimate. {result.warnings[0] if result.warnings else ''}")


def run_from_shell(
    problem: "Problem",
    method: "Method",
    seed: int | None,
    workers: int | None,
    store: Path | None,
    known: Path | None,
    accept_edits: bool,
    progress: bool,
) -> "Result":
    from rarehpc.analyses.estimate import estimate_case, single_case
    from rarehpc.study.progress import Reporter

    case = single_case(problem, method, seed, known, store)
    try:
        with Reporter(progress) as reporter:
            return estimate_case(case, reporter, None, workers, store, accept_edits)
    except KeyboardInterrupt:
        raise Exit(1) from None  # the estimate so far has been shown
