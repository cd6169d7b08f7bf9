"""`rarehpc estimate`: one failure probability."""

import math
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from rarehpc.cli.arguments import (
    AcceptEdits,
    AsJson,
    Changes,
    ProblemName,
    Seed,
    Workers,
    split_changes,
)
from rarehpc.cli.output import only_results_on_stdout, print_json
from rarehpc.errors import RarehpcError


def estimate(
    problem: ProblemName,
    method: Annotated[str | None, Option("--method", help="`rarehpc list` shows the methods.")] = None,
    seed: Seed = None,
    changes: Changes = None,
    workers: Workers = None,
    store: Annotated[Path | None, Option("--store", help="Keep the solves here, and go on from those kept.")] = None,
    known: Annotated[Path | None, Option("--known", help="A CSV file of solves made elsewhere, to learn from.")] = None,
    accept_edits: AcceptEdits = False,
    progress: Annotated[bool, Option("--progress/--no-progress", help="Show progress on standard error.")] = True,
    as_json: AsJson = False,
) -> None:
    """Estimate one failure probability."""
    from rarehpc.analyses.estimate import estimate_case, single_case
    from rarehpc.estimators.methods import DEFAULT_METHOD, find_method
    from rarehpc.model.loading import load_problem
    from rarehpc.study.progress import Reporter

    with only_results_on_stdout():
        problem_options, method_options = split_changes(changes, problem, method or DEFAULT_METHOD)
        chosen = find_method(method or DEFAULT_METHOD, method_options)
        loaded = load_problem(problem, **problem_options)
        case = single_case(loaded, chosen, seed, known, store)
        try:
            with Reporter(progress) as reporter:
                result = estimate_case(case, reporter, None, workers, store, accept_edits)
        except KeyboardInterrupt:
            raise Exit(1) from None  # the estimate so far has been shown
    if as_json:
        print_json(result.to_dict() | {"problem": problem, "reference": loaded.reference})
    else:
        print(result)
        if loaded.reference is not None:
            source = f" ({loaded.reference_source})" if loaded.reference_source else ""
            print(f"reference    {loaded.reference:.4g}{source}")
    if math.isnan(result.probability):
        raise RarehpcError(f"The run ended without an estimate. {result.warnings[0] if result.warnings else ''}")
