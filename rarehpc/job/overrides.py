"""Changes to a job's tables from the command line, or from `run_study`."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rarehpc.bundled import canonical
from rarehpc.errors import InputError
from rarehpc.estimators.methods import METHODS, find_definition
from rarehpc.job.own_methods import register_from_problems
from rarehpc.job.text import as_list, as_table, as_tables
from rarehpc.model.user_files import split_reference
from rarehpc.validation import unknown


def override(tables: dict[str, Any], key: str, value: Any, folder: Path) -> None:
    *sections, last = key.split(".")
    if not sections and last in ("problem", "method"):
        tables[last] = as_table(value) if last == "problem" else as_tables(value)
        return
    if any(key in method.options.model_fields for method in METHODS.values()):
        raise InputError(f"--set {key}: say whose option it is, as in method.{key}.")
    is_method = sections[:1] == ["method"]
    if is_method:
        register_own_methods(tables, folder)
    targets = _chosen_methods(tables.get("method", []), sections[1:], last, key, folder) if is_method else [tables]
    for table in targets:
        for section in [] if is_method else sections:
            table = table.setdefault(section, {})
            if not isinstance(table, dict):
                raise InputError(f"--set {key}: {section} is not a table. Use a key such as problem.backend.")
        table[last] = value


def register_own_methods(tables: dict[str, Any], folder: Path) -> None:
    """Those that the job's problem files register."""
    register_from_problems(_names(tables.get("problem")), _names(tables.get("method")), folder)


def _names(tables: Any) -> list[Any]:
    return [name for table in as_list(tables) if isinstance(table, dict) for name in as_list(table.get("name", []))]


def _method_name(given: str, folder: Path) -> str:
    return find_definition(given, folder)[0] if split_reference(given) else canonical(given)


def _chosen_methods(
    methods: list[Any], selector: list[str], option: str, key: str, folder: Path
) -> list[dict[str, Any]]:
    """The tables that `method.OPTION`, `method.NAME.OPTION` or `method.INDEX.OPTION` means."""
    methods = [table for table in methods if isinstance(table, dict)]
    names = [[_method_name(str(name), folder) for name in as_list(table.get("name"))] for table in methods]
    if selector:
        wanted = canonical(".".join(selector))
        chosen = [table for index, table in enumerate(methods) if [wanted] in (names[index], [str(index)])]
        if not chosen or any(wanted in swept and len(swept) > 1 for swept in names):
            alone = dict.fromkeys(swept[0] for swept in names if len(swept) == 1)
            is_swept = any(wanted in swept for swept in names)
            cause = f"{wanted} shares its table with other methods." if is_swept else unknown("method", wanted, alone)
            raise InputError(f"--set {key}: {cause} You can give a table's index, from 0.")
        return chosen
    having = [
        table
        for table, swept in zip(methods, names, strict=True)
        if any(name in METHODS and option in METHODS[name].options.model_fields for name in swept)
    ]
    return having or methods  # where no method has it, the check names the nearest option


def with_flags(
    overrides: Mapping[str, Any], store: str | os.PathLike[str] | None, workers: int | None
) -> dict[str, Any]:
    flags = {"store": None if store is None else os.fspath(store), "cluster.workers": workers}
    return {**overrides, **{key: value for key, value in flags.items() if value is not None}}


def parse_value(text: str) -> Any:
    """A value typed on the command line: as in TOML, but a text needs no quotes, in a list neither."""
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        if text.startswith("[") and text.endswith("]"):
            return [parse_value(item.strip()) for item in text[1:-1].split(",")]
        return {"true": True, "false": False}.get(text.lower(), text)
    return value
