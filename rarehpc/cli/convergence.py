"""The command that measures the error due to the mesh."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from rarehpc.cli.arguments import AsJson, Changes, ProblemName, Seed, Workers, parse_changes, split_changes
from rarehpc.cli.output import only_results_on_stdout, print_json


def convergence(
    problem: ProblemName,
    method: Annotated[
        str, Option("--method", help="For P_h: line sampling shared by all levels, or a method to run on each.")
    ] = "lines",
    seed: Seed = None,
    changes: Changes = None,
    workers: Workers = None,
    coarsest_h: Annotated[float, Option("--coarsest-h", help="The mesh size of level 0. It only scales C.")] = 1.0,
    refinement: Annotated[float, Option("--refinement", help="The ratio of successive mesh sizes.")] = 2.0,
    plot: Annotated[
        Path | None, Option("--plot", metavar="FILE", help="Draw the errors, as .png, .svg or .pdf.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Estimate the error that the mesh causes in a failure probability."""
    from rarehpc.analyses.convergence.analysis import study_convergence
    from rarehpc.analyses.convergence.text import as_text
    from rarehpc.analyses.estimate import local_pool
    from rarehpc.model.loading import load_problem
    from rarehpc.plots.convergence import check_plot_path, save_convergence_plot

    if plot is not None:
        check_plot_path(plot := plot.expanduser())
    with only_results_on_stdout():
        problem_options, method_options = _split(changes, problem, method)
        loaded = load_problem(problem, **problem_options)
        with local_pool(workers) as pool:
            study = study_convergence(
                loaded, method, method_options, seed=seed, coarsest_h=coarsest_h, refinement=refinement, pool=pool
            )
    if as_json:
        print_json(study.to_dict() | {"problem": problem, "reference": loaded.reference})
    else:
        print(as_text(study))
    if plot is not None:
        save_convergence_plot(study, plot)


def _split(changes: list[str] | None, problem: str, method: str) -> tuple[dict[str, Any], dict[str, Any]]:
    from rarehpc.analyses.convergence.levels import LINES, LineOptions
    from rarehpc.bundled import canonical

    if canonical(method) != LINES:
        return split_changes(changes, problem, method)
    of_problem, of_method = {}, {}
    for key, value in parse_changes(changes).items():
        if key.startswith("method.") or key in LineOptions.model_fields:
            of_method[key.removeprefix("method.")] = value
        else:
            of_problem[key.removeprefix("problem.")] = value
    return of_problem, of_method
