"""What a user's program can rely on, as plain data. `python tests/released/surface.py` prints it for a release."""

import dataclasses
import inspect
import json
from importlib import import_module

import typer

import rarehpc as rh
from rarehpc import cli, fem, plots
from rarehpc.cluster.settings import ClusterSettings
from rarehpc.estimators.methods import METHODS, QUESTIONS
from rarehpc.job.job import _Document, builtin_jobs, site_profiles
from rarehpc.model.loading import builtin_problems, find_problem, option_model

# The released manuals' example of adding a method imports these.
EXTENSION_NAMES = {
    "rarehpc.estimators.methods": ["METHODS", "Definition"],
    "rarehpc.estimators.protocol": ["Options", "Request", "Samples"],
    "rarehpc.estimators.uncertainty": ["binomial"],
}


def parameters(function):
    """The name, kind and default of each."""
    return [
        [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
    ]


def describe(thing):
    if inspect.isfunction(thing):
        return {"parameters": parameters(thing), "members": {}}
    if not inspect.isclass(thing) or hasattr(thing, "model_fields"):
        return {"parameters": [], "members": {}}
    if issubclass(thing, Exception):
        return {"parameters": [], "members": {f"is {base.__name__}": [] for base in thing.__mro__}}
    members = {field.name: [] for field in dataclasses.fields(thing)} if dataclasses.is_dataclass(thing) else {}
    for name, member in inspect.getmembers(thing):
        if name == "__call__" and inspect.isfunction(member):
            members[name] = parameters(member)
        elif not name.startswith("_"):
            members[name] = parameters(member) if inspect.isfunction(member) else []
    return {"parameters": parameters(thing), "members": members}


def names():
    modules = {module.__name__: module.__all__ for module in (rh, fem, plots)} | EXTENSION_NAMES
    return {
        f"{module}.{name}": describe(getattr(import_module(module), name))
        for module, listed in modules.items()
        for name in listed
    }


def commands():
    group = typer.main.get_command(cli.app)
    found = {}
    for name, command in {"rarehpc": group, **group.commands}.items():
        flags = {flag: one for one in command.params if one.param_type_name == "option" for flag in one.opts}
        found[name] = {
            "arguments": [one.required for one in command.params if one.param_type_name == "argument"],
            "flags": {flag: 0 if one.is_flag else one.nargs for flag, one in flags.items()},
            "required flags": [flag for flag, one in flags.items() if one.required],
        }
    return found


def defaults(model):
    """By key; None for one that must be given."""
    return {
        field.alias or name: None if field.is_required() else repr(field.get_default(call_default_factory=True))
        for name, field in model.model_fields.items()
    }


def settings():
    tables = {"job": defaults(_Document), "cluster": defaults(ClusterSettings)}
    for name, method in METHODS.items():
        tables[f"method {name}"] = defaults(method.options)
    for name, question in QUESTIONS.items():
        tables[f"question {name}"] = defaults(question.options)
    for name, path in builtin_problems().items():
        tables[f"problem {name}"] = defaults(option_model(find_problem(name, {}, path.parent)))
    return tables


def surface():
    bundled = {"jobs": list(builtin_jobs()), "profiles": list(site_profiles())}
    return {"names": names(), "commands": commands(), "settings": settings(), "bundled": bundled}


if __name__ == "__main__":
    print(json.dumps(surface(), indent=1))
