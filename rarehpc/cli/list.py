"""`rarehpc list`: the built-in names, or the methods of a user's file."""

import ast
from pathlib import Path
from typing import Annotated

from typer import Argument

from rarehpc.cli.output import only_results_on_stdout


def list_names(
    file: Annotated[str | None, Argument(metavar="[FILE]", help="A .py file: list only the methods in it.")] = None,
) -> None:
    """List the methods, problems, jobs and site profiles, with their options."""
    from rarehpc.estimators.methods import METHODS, methods_of_file
    from rarehpc.job.job import builtin_jobs, site_profiles
    from rarehpc.model.loading import builtin_problems, find_problem, option_model
    from rarehpc.validation import list_defaults

    with only_results_on_stdout():
        methods = METHODS if file is None else methods_of_file(file, Path())
    print("Methods")
    for name, method in methods.items():
        _print_entry(name, method.title, list_defaults(method.options))
    if file is not None:
        return
    print("\nProblems")
    for name, path in builtin_problems().items():
        recipe = find_problem(name, {}, path.parent)
        title = str(ast.get_docstring(ast.parse(recipe.source))).splitlines()[0]
        _print_entry(name, title, list_defaults(option_model(recipe)))
    for heading, files in ("Jobs", builtin_jobs()), ("Site profiles", site_profiles()):
        print(f"\n{heading}")
        for name, path in files.items():
            _print_entry(name, path.read_text(encoding="utf-8").splitlines()[0].removeprefix("# "))


def _print_entry(name: str, title: str, options: str = "") -> None:
    import textwrap

    print(f"  {name:<21} {title}")
    for line in textwrap.wrap(options, 84):
        print(f"  {'':<23} {line}")
