"""A solver that a job file describes, in the words of ExternalProgram or Solver."""

import inspect
import os
import re
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rarehpc.connectors.connector import Connector
from rarehpc.connectors.external import ExternalProgram
from rarehpc.connectors.solver import Solver
from rarehpc.errors import InputError
from rarehpc.model.user_files import UserFile, split_reference
from rarehpc.validation import unknown, user_path

PATH_KEYS = ("template", "files", "scratch", "function", "gradient", "parse")
_FUNCTION_KEYS = ("function", "gradient", "parse")


def solver_from_table(table: Mapping[str, Any], folder: Path) -> Connector:
    """Its paths start from `folder`, and a function is named as "file.py:name"."""
    if ("command" in table) == ("function" in table):
        raise InputError('give either command, for a program, or function = "file.py:name", for one in Python.')
    kind = ExternalProgram if "command" in table else Solver
    keys, arguments = inspect.signature(kind).parameters, dict(table)
    for key, value in table.items():
        if key not in keys:
            raise InputError(unknown("key", key, keys))
        if isinstance(keys[key].default, bool) and not isinstance(value, bool):
            raise InputError(f"{key} = {value!r} is not allowed. Use true or false.")
        if key in _FUNCTION_KEYS:
            arguments[key] = _function(key, value, folder)
        elif key in PATH_KEYS:
            arguments[key] = _paths(key, value, folder)
    if kind is Solver:
        return Solver(**arguments)
    if not table.keys() & {"outputs", "parse"}:
        raise InputError("outputs is missing. Say where each stands, as in outputs = { stress = 'max stress =' }.")
    if not table.get("shell"):
        copied = [path.name for key in ("template", "files") for path in _listed(arguments.get(key, []))]
        arguments["command"] = _with_program_from(folder, table["command"], copied)
    return ExternalProgram(**arguments)


def _listed(paths: Path | list[Path]) -> list[Path]:
    return paths if isinstance(paths, list) else [paths]


def _with_program_from(folder: Path, command: Any, copied: list[str]) -> Any:
    """A program that is named by a path, such as bin/solver, is found from the job file too."""
    is_text = isinstance(command, str)
    words = re.split(r"\s+", command.strip(), maxsplit=1) if is_text else command
    if not (isinstance(words, list | tuple) and words and isinstance(words[0], str) and "/" in words[0]):
        return command
    program = user_path(words[0], folder)
    if words[0].removeprefix("./") in copied or not program.is_file():
        return command
    return " ".join([shlex.quote(str(program)), *words[1:]]) if is_text else [program, *words[1:]]


def _paths(key: str, given: Any, folder: Path) -> Path | list[Path]:
    is_several = isinstance(given, list | tuple) and key != "scratch"
    if not all(isinstance(name, str) for name in (given if is_several else [given])):
        raise InputError(f"{key} = {given!r} is not allowed. Use a path, from the job file's folder.")
    paths = [user_path(name, folder) for name in (given if is_several else [given])]
    for path in paths:
        if key != "scratch" and not os.access(path, os.R_OK):
            raise InputError(f"{key}: there is no file {path}. Paths start from the job file's folder.")
    return paths if is_several else paths[0]


def _function(key: str, given: Any, folder: Path) -> Any:
    path, name = (isinstance(given, str) and split_reference(given)) or ("", "")
    if not name:
        raise InputError(f'{key} = {given!r} is not allowed. Name a function in a file, as in "frame.py:solve".')
    defined = vars(UserFile.read("solver", path, folder).module())
    if not callable(defined.get(name)):
        functions = [word for word, thing in defined.items() if callable(thing) and not word.startswith("_")]
        raise InputError(f"{key}: {path} has an {unknown('function', name, functions)}")
    return defined[name]
