"""A job file, checked in full before any work starts."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from rarehpc.bundled import bundled, canonical
from rarehpc.cluster.settings import ClusterSettings
from rarehpc.errors import InputError
from rarehpc.job.cases import Case, expand
from rarehpc.job.overrides import override, register_own_methods
from rarehpc.job.text import as_table, as_tables, is_written_out, portable_path, read_toml
from rarehpc.model.solver_table import PATH_KEYS
from rarehpc.validation import Settings, check, unknown, user_path

MOST_ROWS = 10**7
_QUESTIONS = {"curve": "curve", "solve_for": "solve-for"}  # by their tables
JobSource = str | os.PathLike[str] | Mapping[str, Any]  # a built-in name, a file, or the tables themselves


class _Document(Settings):
    repetitions: Annotated[int, Field(ge=1, le=MOST_ROWS)] = 1
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    keep_samples: Annotated[int, Field(ge=0, le=100_000)] = 0
    keep_solves: bool | None = None
    known: Any = None
    store: Annotated[str, Field(min_length=1)] | None = None
    problem: dict[str, Any]
    method: Annotated[list[dict[str, Any]], Field(min_length=1), BeforeValidator(as_tables)]
    cluster: dict[str, Any] = Field(default_factory=dict)
    curve: dict[str, Any] | None = None
    solve_for: dict[str, Any] | None = None


@dataclass(frozen=True)
class Job:
    path: Path
    text: str
    overrides: dict[str, Any]
    repetitions: int
    seed: int
    store: Path
    cases: list[Case]
    cluster: ClusterSettings
    keep_samples: int


def builtin_jobs() -> dict[str, Path]:
    return bundled("jobs", ".toml")


def site_profiles() -> dict[str, Path]:
    return bundled("slurm", ".toml")


def load_job(job: JobSource, overrides: Mapping[str, Any] | None = None, folder: Path | None = None) -> Job:
    """`overrides` has keys such as "method.samples". The files that it names start from `folder`, or its own."""
    path, text, tables = _read(job)
    folder = folder or path.resolve().parent
    for key, convert in ("problem", as_table), ("method", as_tables):
        if key in tables:
            tables[key] = convert(tables[key])
    for section, key in (None, "store"), (None, "known"), ("problem", "name"), ("cluster", "profile"):
        table = tables if section is None else tables.get(section)
        if isinstance(table, dict) and key in table:
            table[key] = portable_path(table[key], f"{path.name}: {key}")
    for table in tables.get("method", []):
        for key in "name", "surrogate":
            if isinstance(table, dict) and key in table:
                table[key] = portable_path(table[key], f"{path.name}: {key}")
    if "solve-for" in tables and "solve_for" not in tables:  # as the command is spelled
        tables["solve_for"] = tables.pop("solve-for")
    if any(key.partition(".")[0] in _QUESTIONS for key in [*tables, *(overrides or {})]):
        tables.setdefault("method", [{"name": "auto"}])
    for key, value in (overrides or {}).items():
        override(tables, key, value, folder)
    for key, header in ("problem", "[problem]"), ("method", "[[method]]"):
        if key not in tables and tables.keys() <= _Document.model_fields.keys():
            raise InputError(f'{path.name} has no {header} table. Add one, with name = "..."; see `rarehpc init`.')
    document = check(_Document, tables, path.name)
    questions = {name: table for key, name in _QUESTIONS.items() if (table := getattr(document, key)) is not None}
    _refuse_misplaced([*document.method, document.cluster, *questions.values()], path.name)
    if is_written_out(document.problem) and "solver" in document.problem:
        document.problem["solver"] = _solver_tables(document.problem["solver"], f"{path.name}: solver")
    changed = (overrides or {}).keys() & {"cluster.workers", "cluster.kind"}
    if changed == {"cluster.workers"} and canonical(str(document.cluster.get("kind"))) == "serial":
        document.cluster["kind"] = "local"
    cluster = _cluster(document.cluster, folder)
    register_own_methods(tables, folder)
    cases = expand(document.problem, document.method, folder, document.known, questions)
    cases = [replace(case, keep_solves=document.keep_solves) for case in cases]
    cluster = cluster.for_problems(are_programs=all(case.model.shape.is_external for case in cases))
    if len(cases) * document.repetitions > MOST_ROWS:
        raise InputError(
            f"{len(cases)} cases x {document.repetitions} repetitions is more than a store holds ({MOST_ROWS:,} rows). "
            "Split the job."
        )
    store = user_path(document.store or f"results/{path.stem}.zarr")
    return Job(
        path,
        text,
        dict(overrides or {}),
        document.repetitions,
        document.seed,
        store,
        cases,
        cluster,
        document.keep_samples,
    )


def _read(job: JobSource) -> tuple[Path, str, dict[str, Any]]:
    if isinstance(job, Mapping):
        tables = _as_if_from_toml(job)
        return Path("job"), json.dumps(tables, default=lambda value: type(value).__name__, skipkeys=True), tables
    if not isinstance(job, str | os.PathLike):
        raise InputError(f'job must be a path or a dict, not {job!r}. For a Problem, give {{"problem": problem, ...}}.')
    path = _find(os.fspath(job), builtin_jobs(), Path(), "job")
    return path, *read_toml(path)


def _as_if_from_toml(value: Any) -> Any:
    """A copy, so that the caller's dict stays as it is."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: _as_if_from_toml(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return list(map(_as_if_from_toml, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _solver_tables(given: Any, where: str) -> Any:
    """A list of solvers is swept. A list within one, such as a command's words, is one value."""
    if isinstance(given, list):
        return [_solver_tables(table, where) for table in given]
    if not isinstance(given, dict):
        return given
    paths = {key: portable_path(given[key], f"{where}.{key}") for key in PATH_KEYS if key in given}
    return _without_lists(given | paths)


def _without_lists(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_lists(entry) for key, entry in value.items()}
    return tuple(value) if isinstance(value, list) else value


def _refuse_misplaced(tables: list[dict[str, Any]], where: str) -> None:
    for key in "repetitions", "seed", "store", "keep_samples", "keep_solves", "known":
        if any(key in table for table in tables):
            raise InputError(f"{where}: {key} belongs to the whole job. Move it above the first [table].")


def _find(name: str, builtins: dict[str, Path], folder: Path, kind: str) -> Path:
    path = user_path(name, folder)
    if path.is_file() or path.suffix or "/" in name:
        return path
    if canonical(name) not in builtins:
        raise InputError(f"{unknown(kind, name, builtins)} Or give the path of a .toml file.")
    return builtins[canonical(name)]


def _cluster(table: dict[str, Any], folder: Path) -> ClusterSettings:
    if isinstance(table.get("profile"), str):
        _, profile = read_toml(_find(table["profile"], site_profiles(), folder, "profile"))
        shared = profile.get("cluster", profile)
        table = (shared if isinstance(shared, dict) else profile) | table
    return check(ClusterSettings, table, "cluster")
