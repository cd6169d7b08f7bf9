"""Problem files: finding, running, and building their problem from options."""

import copy
import inspect
import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any
from weakref import WeakKeyDictionary

from pydantic import ConfigDict, Field, create_model

from rarehpc.bundled import bundled, canonical
from rarehpc.errors import InputError, describe
from rarehpc.model.problem import Problem
from rarehpc.model.solver_table import solver_from_table
from rarehpc.model.sources import digest_of, file_digest, imported_helpers, make_importable
from rarehpc.validation import Settings, check, unknown, user_path

WRITTEN_OUT = "formula"  # the built-in problem whose options are the whole model


@dataclass(frozen=True)
class Recipe:
    """How to build a problem in any process. It holds the file's text, so later edits change nothing."""

    name: str
    path: Path
    source: bytes
    options: dict[str, Any]
    helpers: dict[str, str]  # a digest of each module beside it that it imports
    folder: Path = Path()  # from which the paths in its options start

    @property
    def digest(self) -> str:
        return digest_of(self.source, *(f"{name}={text}".encode() for name, text in sorted(self.helpers.items())))


@dataclass(frozen=True)
class Origin:
    recipe: Recipe
    settings: Settings
    files_digest: str


_origins: WeakKeyDictionary[Problem, Origin] = WeakKeyDictionary()


def load_problem(name: str | os.PathLike[str], /, **options: Any) -> Problem:
    """A built-in problem by its name, or the `problem` of a Python file, built with `options`."""
    return build(find_problem(os.fspath(name), options, Path.cwd()))


def origin_of(problem: Problem) -> Origin | None:
    """The file and checked options that a problem was built from, if it came from a file."""
    return _origins.get(problem)


def builtin_problems() -> dict[str, Path]:
    return bundled("problems", ".py")


def find_problem(name: str, options: Mapping[str, Any], folder: Path) -> Recipe:
    """Resolve a built-in name, or a path relative to `folder`."""
    builtins = builtin_problems()
    if canonical(name) in builtins:
        name = canonical(name)
        path = builtins[name]
    elif name.endswith(".py"):
        path = user_path(name, folder).resolve()
        name = Path(name).as_posix()
    else:
        raise InputError(f"{unknown('problem', name, builtins)} Or give the path of a .py file.")
    try:
        source = path.read_bytes()
        helpers = {} if name in builtins else imported_helpers(source, path.parent)
        return Recipe(name, path, source, dict(options), helpers, folder.absolute())
    except OSError as error:
        raise InputError(f"Cannot read the problem file {path}: {error.strerror}. Check the path.") from None


def build(recipe: Recipe) -> Problem:
    definition = _definition(recipe)
    settings = check(_option_model(definition), recipe.options, f"problem {recipe.name}")
    problem = definition
    if not isinstance(definition, Problem):
        try:
            problem = definition(**_with_solver(recipe, given_options(settings)))
        except Exception as error:
            raise InputError(f"problem {recipe.name}: {describe(error)}") from error
    if not isinstance(problem, Problem):
        raise InputError(f"{recipe.path}: problem() returned {problem!r}. It must return a rarehpc.Problem.")
    problem = copy.copy(problem)  # a file may return one object for all its options
    _origins[problem] = Origin(recipe, settings, digest_of(*map(file_digest, problem.files)))
    return problem


def _with_solver(recipe: Recipe, options: dict[str, Any]) -> dict[str, Any]:
    """The problem that a job file writes out gets its solver built, since only the recipe knows the folder."""
    if recipe.name != WRITTEN_OUT or options.get("solver") is None:
        return options
    try:
        return options | {"solver": solver_from_table(options["solver"], recipe.folder)}
    except InputError as error:
        raise InputError(f"solver: {error}") from None


def given_options(settings: Settings) -> dict[str, Any]:
    fields = type(settings).model_fields
    named = {fields[name].alias or name: getattr(settings, name) for name in settings.model_fields_set & {*fields}}
    return named | (settings.model_extra or {})


def option_model(recipe: Recipe) -> type[Settings]:
    """The options that a problem file takes."""
    return _option_model(_definition(recipe))


def _definition(recipe: Recipe) -> Any:
    module = ModuleType(f"rarehpc_problem_{recipe.digest}")
    module.__file__ = str(recipe.path)
    sys.modules[module.__name__] = module  # dataclasses and numba look a function's module up here
    if recipe.name not in builtin_problems():
        make_importable(recipe.path.parent, recipe.helpers)
    try:
        exec(compile(recipe.source, recipe.path, "exec"), module.__dict__)
    except (Exception, SystemExit) as error:
        raise InputError(f"The problem file {recipe.path} does not run: {describe(error)}") from error
    definition = getattr(module, "problem", None)
    if not (isinstance(definition, Problem) or callable(definition)):
        raise InputError(f"{recipe.path} must define `problem`: a rarehpc.Problem, or a function that returns one.")
    return definition


def _option_model(definition: Any) -> type[Settings]:
    """A function's parameters as a model, so that its annotations give the allowed values."""
    if isinstance(definition, Problem):
        return Settings
    try:
        parameters = list(inspect.signature(definition, eval_str=True).parameters.values())
    except NameError:  # an annotation that only type checkers can resolve
        parameters = [p.replace(annotation=p.empty) for p in inspect.signature(definition).parameters.values()]
    # Aliases, because an option may be called `copy` or `json`, as pydantic's own methods are.
    fields: dict[str, Any] = {
        f"option_{p.name}": (
            Any if p.annotation is p.empty else p.annotation,
            Field(... if p.default is p.empty else p.default, alias=p.name),
        )
        for p in parameters
        if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
    }
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
    config = ConfigDict(extra="allow" if takes_any else "forbid")
    return create_model("ProblemOptions", __base__=Settings, __config__=config, **fields)
