"""The commands that help a user get started."""

import ast
from typing import Annotated

from typer import Argument

from rarehpc.cli.arguments import Changes, parse_changes
from rarehpc.errors import RarehpcError


def list_names() -> None:
    """List the methods, problems, jobs and site profiles, with their options."""
    from rarehpc.estimators.methods import METHODS
    from rarehpc.model.loading import builtin_problems, find_problem, option_model
    from rarehpc.study.job import builtin_jobs, site_profiles
    from rarehpc.validation import list_defaults

    print("Methods")
    for name, method in METHODS.items():
        _print_entry(name, method.title, list_defaults(method.options))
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


def doctor(
    job: Annotated[str | None, Argument(metavar="[JOB]", help="Try this job's cluster and problem.")] = None,
    changes: Changes = None,
) -> None:
    """Check the environment, DOLFINx, SLURM and the network, and try one worker."""
    from rarehpc.study.doctor import examine
    from rarehpc.study.job import load_job
    from rarehpc.study.progress import Reporter

    loaded = None if job is None else load_job(job, parse_changes(changes))
    failed = []
    with Reporter() as reporter:
        for finding in examine(loaded, reporter):
            print(f"{finding.verdict:<7} {finding.subject}: {finding.detail}", flush=True)
            failed += [finding.subject] * (finding.verdict == "FAILED")
    if failed:
        raise RarehpcError(f"These checks failed: {', '.join(failed)}.")
