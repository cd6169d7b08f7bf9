"""`rarehpc estimate`: one failure probability."""

from typing import Annotated

from typer import Option

from rarehpc.cli.arguments import (
    AsJson,
    Changes,
    ProblemName,
    Seed,
    Workers,
    split_changes,
)
from rarehpc.cli.output import only_results_on_stdout, print_json


def estimate(
    problem: ProblemName,
    method: Annotated[str | None, Option("--method", help="`rarehpc list` shows the methods.")] = None,
    seed: Seed = None,
    changes: Changes = None,
    workers: Workers = None,
    as_json: AsJson = False,
) -> None:
    """Estimate one failure probability."""
    from rarehpc.analyses.estimate import estimate_on, local_pool
    from rarehpc.estimators.methods import DEFAULT_METHOD, find_method
    from rarehpc.model.loading import load_problem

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
