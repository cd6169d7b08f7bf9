"""`rarehpc curve` and `rarehpc solve-for`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from rarehpc.cli.arguments import (
    AcceptEdits,
    AsJson,
    Changes,
    KeptIn,
    Known,
    ProblemName,
    Progress,
    Seed,
    Workers,
    split_changes,
)
from rarehpc.cli.estimate import run_from_shell
from rarehpc.cli.output import only_results_on_stdout, print_json
from rarehpc.errors import InputError, RarehpcError

if TYPE_CHECKING:
    from rarehpc.estimators.methods import Method
    from rarehpc.model.problem import Problem
    from rarehpc.results.answers import Curve, Solution

Over = Annotated[
    str | None,
    Option(
        "--over", metavar="NAME", help="A constant input, or NAME.mean or NAME.std. By default, the t of P(g <= t)."
    ),
]
Plot = Annotated[Path | None, Option("--plot", metavar="FILE", help="Also draw it, as .png, .pdf or .svg.")]


def curve(
    problem: ProblemName,
    values: Annotated[str, Option("--values", metavar="LIST", help="As in 0.2,0.25,0.3.")],
    over: Over = None,
    seed: Seed = None,
    changes: Changes = None,
    workers: Workers = None,
    store: KeptIn = None,
    known: Known = None,
    accept_edits: AcceptEdits = False,
    progress: Progress = True,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Estimate the probability at several thresholds, or values of an input."""
    from rarehpc.analyses.questions import as_curve

    table = {"values": _numbers(values, "--values"), "over": over}
    loaded, method = _prepared("curve", table, problem, changes, plot)
    with only_results_on_stdout():
        found = as_curve(method, run_from_shell(loaded, method, seed, workers, store, known, accept_edits, progress))
    _show(found, plot, as_json)
    if all(map(math.isnan, found.probability)):
        raise RarehpcError(f"The run ended without an estimate. {found.warnings[0]}")


def solve_for(
    problem: ProblemName,
    over: Over = None,
    between: Annotated[str | None, Option("--between", metavar="LOW,HIGH", help="The range to search.")] = None,
    beta: Annotated[float | None, Option("--beta", help="The target, as a reliability index.")] = None,
    probability: Annotated[float | None, Option("--probability", help="The target, as a probability.")] = None,
    seed: Seed = None,
    changes: Changes = None,
    workers: Workers = None,
    store: KeptIn = None,
    known: Known = None,
    accept_edits: AcceptEdits = False,
    progress: Progress = True,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Find the threshold, or the value of an input, that gives a target probability."""
    from rarehpc.analyses.questions import as_solution

    bounds = None if between is None else _numbers(between, "--between")
    table = {"over": over, "between": bounds, "beta": beta, "probability": probability}
    loaded, method = _prepared("solve-for", table, problem, changes, plot)
    with only_results_on_stdout():
        found = as_solution(method, run_from_shell(loaded, method, seed, workers, store, known, accept_edits, progress))
    _show(found, plot, as_json)
    if math.isnan(found.value):
        raise RarehpcError(f"The run ended without a value, with the status {found.status}.")


def _prepared(
    name: str, table: dict[str, Any], problem: str, changes: list[str] | None, plot: Path | None
) -> tuple["Problem", "Method"]:
    from rarehpc.estimators.methods import find_question
    from rarehpc.model.loading import load_problem

    if plot is not None and (
        plot.suffix.lower() not in (".png", ".pdf", ".svg") or not plot.expanduser().parent.is_dir()
    ):
        raise InputError(f"--plot {plot} is not allowed. Give a .png, .pdf or .svg file in a folder that exists.")
    with only_results_on_stdout():
        problem_options, method_options = split_changes(changes, problem, "auto")
        method = find_question(name, table, method_options)
        return load_problem(problem, **problem_options), method


def _numbers(text: str, flag: str) -> list[float]:
    try:
        return [float(word) for word in text.strip("[]() ").replace(",", " ").split()]
    except ValueError:
        raise InputError(
            f"{flag} {text} is not allowed. List numbers with commas between them, as in 0.1,0.5."
        ) from None


def _show(answer: "Curve | Solution", plot: Path | None, as_json: bool) -> None:
    if as_json:
        print_json(answer.to_dict())
    else:
        print(answer)
    if plot is None:
        return
    import matplotlib

    matplotlib.use("agg")  # before pyplot looks for a display
    from rarehpc import plots
    from rarehpc.results.answers import Curve

    figure = (plots.curve(answer) if isinstance(answer, Curve) else plots.solution(answer)).get_figure(root=True)
    assert figure is not None
    try:
        figure.savefig(plot.expanduser(), bbox_inches="tight", dpi=200)
    except OSError as error:
        raise RarehpcError(f"Cannot write {plot}: {error.strerror}. Give another path with --plot.") from None
