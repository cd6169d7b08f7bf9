"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from rarehpc.errors import InputError

JobName = Annotated[str, Argument(metavar="JOB", help="A TOML job file, or the name of a built-in job.")]
ProblemName = Annotated[str, Argument(metavar="PROBLEM", help="A built-in problem, or the path of a .py file.")]
StorePath = Annotated[Path, Argument(metavar="STORE", help="The Zarr store of a study.")]
OtherStore = Annotated[Path | None, Option("--store", help="Write here instead of to the job's store.")]
Workers = Annotated[int | None, Option("--workers", help="The number of worker processes.")]
Seed = Annotated[int | None, Option("--seed", help="Makes the run repeatable.")]
Changes = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Set an option, as in problem.backend=dolfinx or method.samples=500."),
]
AcceptEdits = Annotated[
    bool, Option("--accept-edits", help="Go on although the problem's files have changed, since g has not.")
]
KeptIn = Annotated[Path | None, Option("--store", help="Keep the solves here, and go on from those kept.")]
Known = Annotated[
    Path | None, Option("--known", help="A CSV file or workbook of solves made elsewhere, to learn from.")
]
Progress = Annotated[bool, Option("--progress/--no-progress", help="Show progress on standard error.")]
Sensitivity = Annotated[bool, Option("--sensitivity", help="Print the design point, and the derivatives of P.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]


def parse_changes(changes: list[str] | None) -> dict[str, Any]:
    from rarehpc.job.overrides import parse_value

    parsed = {}
    for change in changes or []:
        key, equals, value = change.partition("=")
        if not (key.strip() and equals):
            raise InputError(f"--set {change} has no key and value. Write it as --set KEY=VALUE.")
        parsed[key.strip()] = parse_value(value.strip())
    return parsed


def split_changes(changes: list[str] | None, problem: str, method: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options of the problem and of the method. A key needs its prefix only if both have it."""
    from rarehpc.estimators.methods import YIELDING_OPTIONS, find_definition
    from rarehpc.job.own_methods import register_from_problems
    from rarehpc.model.loading import find_problem, option_model
    from rarehpc.validation import unknown

    register_from_problems([problem], [method], Path.cwd())
    of_method = list(find_definition(method)[1].options.model_fields)
    chosen: dict[str, dict[str, Any]] = {"problem": {}, "method": {}}
    for key, value in parse_changes(changes).items():
        owner, _, name = key.partition(".")
        if owner not in chosen or not name:
            model = option_model(find_problem(problem, {}, Path.cwd()))
            of_problem = [str(field.alias) for field in model.model_fields.values()]
            if key in of_problem and key in YIELDING_OPTIONS:
                chosen["problem"][key] = value
                continue
            if key in of_problem and key in of_method:
                raise InputError(f"Both the problem and the method have {key}. Write problem.{key} or method.{key}.")
            if key not in of_problem + of_method and model.model_config.get("extra") != "allow":
                raise InputError(f"--set: {unknown('key', key, of_method + of_problem)}")
            owner, name = "method" if key in of_method else "problem", key
        chosen[owner][name] = value
    return chosen["problem"], chosen["method"]
