"""What a store knows a solver by, as plain data, and what differs between two such records."""

import contextlib
import os
import platform
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rarehpc.connectors.connector import Connector
from rarehpc.model.fingerprint import fingerprint
from rarehpc.model.loading import Recipe, origin_of
from rarehpc.model.problem import Problem, limits_of
from rarehpc.model.source_edits import makes_calls_for_effect
from rarehpc.model.sources import digest_of, file_digest, imported_helpers

SolverRecord = dict[str, Any]
_SCRIPTS = (".py", ".sh", ".bash", ".tcl", ".m", ".jl", ".r", ".pl", ".lua")
_LARGEST_READ = 2**26  # bytes; a larger file that is not listed is known by its size and time


@dataclass(frozen=True)
class SolverChanges:
    """Each is a name, such as that of a function or a file."""

    edited: list[str]
    files: list[str]  # that it names, but the problem does not list; they may hold data, or be its own output
    has_other_state: bool

    @property
    def is_none(self) -> bool:
        return not (self.edited or self.files or self.has_other_state)


class SolverOfLevel:
    def __init__(self, problem: Problem, level: int) -> None:
        solver, limits, origin = problem.levels[level].g, limits_of(problem, level), origin_of(problem)
        assert isinstance(solver, Connector) and limits is not None
        found = fingerprint(solver.definition(limits.solver_inputs))
        own_file = origin.recipe.path if origin else Path(getattr(sys.modules["__main__"], "__file__", "")).resolve()
        listed = _listed_files(problem, solver)
        known = {own_file, *(path.resolve() for path in listed)}
        self._files = {name: path for name, path in found.files.items() if path.resolve() not in known}
        self._stamps = {name: _stamp(path) for name, path in self._files.items()}
        text = origin and _text_digest(origin.recipe, found.sources)
        digests: dict[str, str] = {}
        for path in listed:  # two may have one name
            digests[path.name] = digest_of(digests.get(path.name, "").encode(), file_digest(path))
        is_opaque = found.is_opaque or solver.is_served
        if origin and found.calls_simulator:  # whose model the file may build before any solve
            texts = [origin.recipe.source, *(path.read_bytes() for path in found.sources if path.is_file())]
            is_opaque |= any(map(makes_calls_for_effect, texts))
        self.may_change_unseen = is_opaque and origin is None
        self.record: SolverRecord = {
            "parts": found.parts,
            "listed": digests,
            "files": {name: digest for name, path in self._files.items() if (digest := _content(path))},
            # What does not show may differ with the problem's text, its options and the level.
            "state": f"{found.state} {text} {level}" if is_opaque else found.state,
            "text": text,
            "python": ".".join(platform.python_version_tuple()[:2]),
            "host": platform.node(),
        }

    @property
    def digest(self) -> str:
        return digest_of(repr([self.record[key] for key in ("parts", "listed", "files", "state")]).encode())

    def written_files(self) -> set[str]:
        """Those that have been written to since this was made."""
        return {name for name, path in self._files.items() if _stamp(path) != self._stamps[name]}


def solver_changes(old: SolverRecord, new: SolverRecord) -> SolverChanges:
    """A file that was not there at first is taken for the solver's own output."""
    parts, listed = (_differing(old[key], new[key], new[key] | old[key]) for key in ("parts", "listed"))
    files = _differing(old["files"], new["files"], old["files"])
    scripts = [name for name in files if name.lower().endswith(_SCRIPTS) and name in new["files"]]
    # Another Python compiles the same text differently, and another processor may round what the text computes.
    is_elsewhere = old["host"] != new["host"] and old["text"] is not None and old["text"] == new["text"]
    if parts and (old["python"] != new["python"] or is_elsewhere):
        return SolverChanges([*listed, *scripts], files, True)
    return SolverChanges(list(dict.fromkeys([*parts, *listed, *scripts])), files, old["state"] != new["state"])


def _differing(old: dict[str, str], new: dict[str, str], names: Iterable[str]) -> list[str]:
    return [name for name in names if old.get(name) != new.get(name)]


def _text_digest(recipe: Recipe, sources: list[Path]) -> str:
    """Of all that built the problem. A job file names the solver's own file among the options."""
    pieces: list[Any] = [recipe.digest, recipe.options]
    for path in (path for path in sources if path != recipe.path and path.is_file()):
        pieces += [digest_of(text := path.read_bytes()), sorted(imported_helpers(text, path.parent).values())]
    return digest_of(repr(pieces).encode())


def _listed_files(problem: Problem, solver: Connector) -> list[Path]:
    """Its own, and those of the problem as a whole."""
    of_levels = {path for level in problem.levels for path in getattr(level.g, "files", ())}
    return [path for path in problem.files if path in solver.files or path not in of_levels]


def _stamp(path: Path) -> tuple[int, int] | None:
    with contextlib.suppress(OSError):
        status = path.stat()
        return status.st_size, status.st_mtime_ns
    return None


def _content(path: Path) -> str | None:
    stamp = _stamp(path)
    if stamp is None or not stamp[0] or not os.access(path, os.R_OK):
        return None
    return repr(stamp) if stamp[0] > _LARGEST_READ else digest_of(file_digest(path))
