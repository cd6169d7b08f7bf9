"""Digests of a solver or a limit by its parts, so that an edit elsewhere in the same file leaves them as they are."""

import contextlib
import hashlib
import os
import re
import sys
from array import array
from collections import Counter, defaultdict, deque
from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass
from functools import cache, cached_property, partial
from importlib.machinery import EXTENSION_SUFFIXES
from itertools import islice
from pathlib import Path, PurePath
from types import BuiltinMethodType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from rarehpc.connectors.formula import Formula
from rarehpc.connectors.output_files import OutputReader
from rarehpc.model.code_digest import DEEPEST, PLAIN_VALUES, Walk, enclosed, globals_of, names_of, package_of
from rarehpc.model.code_uses import Name, imports_of, instructions_of, written_and_read
from rarehpc.model.sources import digest_of, imported_helpers

_STATE = ""  # the label of what is not among the parts
_LONGEST_PATH = 1024
_MOST_TEXTS, _MOST_FOLDERS = 2000, 20  # that are tried as the names of files
_SYSTEM_FOLDERS = ("/bin/", "/usr/bin/", "/usr/lib/", "/dev/", "/proc/", "/sys/", f"{Path(sys.executable).parent}/")
_WITHOUT_STATE = {"numpy", "scipy", "pandas", "numba", "rarehpc", *sys.stdlib_module_names}


@dataclass(frozen=True)
class Fingerprint:
    """A difference in `parts` is an edit. One in the rest may be none, which only solving can tell."""

    parts: dict[str, str]  # a digest of each function and value, by its name
    state: str  # of the values that the code itself changes, of absolute paths, and of libraries' objects
    files: dict[str, Path]  # those that it names, by the text that does
    sources: list[Path]  # of its functions
    is_opaque: bool  # it uses an object, such as a mesh, that may differ in ways that do not show
    calls_simulator: bool  # a library that may hold a model of its own, as OpenSees does

    @property
    def digest(self) -> str:
        return digest_of(repr((sorted(self.parts.items()), self.state)).encode())


def fingerprint(parts: Mapping[str, Any]) -> Fingerprint:
    """Of these things and all of the user's that they can reach. What the code only writes to, such as a count of its
    calls, is left out."""
    written, read = written_and_read(_Visit(parts).codes)
    visit = _Visit(parts, state=written & read, unread=written - read)
    digests = {label: digest.hexdigest()[:16] for label, digest in visit.digests.items()}
    state = digests.pop(_STATE, "")
    return Fingerprint(digests, state, visit.named_files(), list(visit.sources), visit.is_opaque, visit.calls_simulator)


class _Visit(Walk):
    def __init__(self, parts: Mapping[str, Any], state: Set[Name] = frozenset(), unread: Set[Name] = frozenset()):
        super().__init__(home="", with_state=False)
        self._state, self._unread = state, unread
        self.digests: defaultdict[str, Any] = defaultdict(hashlib.sha256)
        self.codes: list[CodeType] = []
        self.is_opaque = self.calls_simulator = False
        self._texts: dict[str, None] = {}
        self.sources: dict[Path, None] = {}
        self._first_met: dict[int, str] = {}  # by id: under which label, and in which place there
        self._met: Counter[str] = Counter()
        self._postponed: list[tuple[Any, int, tuple[str, ...]]] = []
        for label, thing in parts.items():
            self._visit(thing, label, 0, ())
        for thing, depth, names in self._postponed:  # last, so that what a cache holds by now moves no part
            self._visit(thing, _STATE, depth, names)

    @property
    def _folders(self) -> list[Path]:
        return [*(path.parent for path in self.sources), Path.cwd()]

    def named_files(self) -> dict[str, Path]:
        """Any text may be a path: from the working folder, from that of the code, or from one that the code names."""
        texts = [Path(text) for text in islice(self._texts, _MOST_TEXTS)]
        folders = self._folders
        for _ in range(2):  # as in HERE / "motions" / name
            within = (folder / text for folder in folders for text in texts if text.name)
            folders = list(dict.fromkeys([*folders, *filter(os.path.isdir, within)]))[:_MOST_FOLDERS]
        found: dict[str, Path] = {}
        for text in texts:
            for path in filter(os.path.isfile, (folder / text for folder in folders)):
                if not str(path).startswith(_SYSTEM_FOLDERS):
                    found.setdefault(path.name if text.is_absolute() else str(text), path)
        return found

    def _add(self, label: str, piece: str) -> None:
        self.digests[label].update(piece.encode(errors="replace") + b"\0")

    def _visit(self, thing: Any, label: str, depth: int, names: tuple[str, ...]) -> None:
        if isinstance(thing, str | PurePath):
            self._visit_text(str(thing), label)
        elif isinstance(thing, re.Pattern):
            self._add(label, f"{thing.pattern!r} {thing.flags}")
        elif isinstance(thing, PLAIN_VALUES) or (isinstance(thing, np.ndarray) and thing.dtype != object):
            self._add(label, "".join(self.pieces(thing.item() if isinstance(thing, np.generic) else thing, 0)))
        elif isinstance(thing, set | frozenset):
            self._add(label, "".join(self.pieces(thing, depth)))
        elif depth < DEEPEST and self._is_new(thing, names):
            self._add(label, type(thing).__name__)
            self._met[label] += 1
            self._first_met[id(thing)] = label and f"{label} {self._met[label]}"
            self._visit_within(thing, label, depth + 1, names)
        else:  # or [a, a, b] would pass for [a, b, b]
            self._add(label, f"as in {self._first_met.get(id(thing))}")

    def _visit_text(self, text: str, label: str) -> None:
        is_path = 0 < len(text) < _LONGEST_PATH and text.isprintable()
        if is_path:
            self._texts |= dict.fromkeys([text, *text.split()])  # it may be a shell's command
        # A project's folder may move, and a temporary one is new each time.
        self._add(_STATE if is_path and len(text) > 1 and Path(text).is_absolute() else label, repr(text))

    def _visit_within(self, thing: Any, label: str, depth: int, names: tuple[str, ...]) -> None:
        if isinstance(thing, FunctionType) and self._is_own(thing):
            label, names = label or thing.__name__, names_of(thing.__code__)  # code is never state
        elif isinstance(thing, dict) and any(map(_is_random_input, thing.values())):
            label = _STATE  # the problem's inputs, of which a solver is likely to read only the names
        members, named = self._contents(thing, names)
        self._add(label, str(len(members)))
        for member in members:
            self._visit(member, label, depth, names)
        for name, value in named.items():
            is_known_by = {name, ("attribute", name[1])} if isinstance(thing, ModuleType) else {name}
            is_unread = bool(is_known_by & self._unread) and not callable(value)
            # `deck.write(x)` looks like a write to a log, but it runs the user's code if the object is theirs.
            if is_known_by & self._state or (is_unread and self._is_own(value)):
                self._postponed.append((value, depth, names))
            elif not is_unread:
                self._add(label, name[1])
                self._visit(value, label and name[1], depth, names)

    def _contents(self, thing: Any, names: tuple[str, ...]) -> tuple[list[Any], dict[Name, Any]]:
        """What belongs to it, and what it refers to by name."""
        if isinstance(thing, CodeType):
            self.codes.append(thing)
            return [*instructions_of(thing), *map(self._imported, imports_of(thing))], {}
        if isinstance(thing, np.ndarray) or (package_of(thing) == "pandas" and hasattr(type(thing), "shape")):
            return [np.asarray(part).tolist() for part in (thing, *getattr(thing, "axes", ()))], {}
        if isinstance(thing, Mapping | list | tuple | deque | array):
            return self._of_container(thing), {}
        if isinstance(thing, partial | MethodType | property | cached_property):
            return self._members(thing, names), {}
        if not self._is_own(thing):
            return self._of_library(thing), {}
        if isinstance(thing, FunctionType):
            if source := thing.__globals__.get("__file__"):
                self.sources[Path(source).absolute()] = None
            wanted = [name for name in globals_of(thing.__code__) if name not in ("__file__", "__name__")]
            used = {name: thing.__globals__[name] for name in wanted if name in thing.__globals__}
            named = _as("variable", used | enclosed(thing)) | _as("attribute", vars(thing))
            return [thing.__code__, thing.__defaults__, thing.__kwdefaults__], named
        if isinstance(thing, ModuleType):
            used = {name: vars(thing)[name] for name in names if name in vars(thing)}
            return self._compiled_file(thing), _as("variable", used)
        if isinstance(thing, type):
            own, *members = self._members(thing, names)
            return members, _as("attribute", own)
        return [type(thing)], _as("attribute", _attributes(thing))

    def _of_container(self, thing: Any) -> list[Any]:
        """With its class if that is the user's, as a NamedTuple's is."""
        if thing is os.environ:
            return []
        members = self._members(thing, ()) if isinstance(thing, Mapping) else list(thing)
        return [*members, type(thing)] if self._is_own(thing) else members

    def _of_library(self, thing: Any) -> list[Any]:
        """It is known by its name, and by what it holds of the user's."""
        package = package_of(thing)
        if isinstance(thing, np.vectorize):
            return [thing.pyfunc]
        if isinstance(thing, BuiltinMethodType) and isinstance(thing.__self__, dict | list):  # such as table.get
            return [thing.__name__, thing.__self__]
        if _is_routine(thing):
            home = package if isinstance(thing, ModuleType) else str(getattr(thing, "__module__", None) or package)
            self.calls_simulator |= home.partition(".")[0] not in _WITHOUT_STATE
            return [thing.__name__, getattr(thing, "__wrapped__", None), *self._compiled_file(sys.modules.get(home))]
        if isinstance(thing, Formula | OutputReader):
            return [str(thing)]
        if _is_distribution(thing):
            return [thing.dist.name, thing.args, thing.kwds]
        if package != "logging":
            self.is_opaque |= package not in sys.stdlib_module_names
            for value in _plain_attributes(thing, depth=2):  # the library may change them
                self._visit(value, _STATE, DEEPEST, ())
        return [getattr(thing, "__wrapped__", None)]

    def _compiled_file(self, module: ModuleType | None) -> list[str]:
        """The path of a user's extension module, as from f2py."""
        path = getattr(module, "__file__", None) or ""
        return [path] if path.endswith(tuple(EXTENSION_SUFFIXES)) and self._is_own(module) else []

    def _imported(self, module: str) -> list[str]:
        """A module of the user's that a function imports for itself may not have run yet, so its text counts."""
        folders = [*self._folders, *(Path(entry) for entry in sys.path if not _holds_libraries(entry))]
        found = (imported_helpers(f"import {module}".encode(), folder) for folder in folders)
        return sorted(next(filter(None, found), {}).values())

    def _is_own(self, thing: Any) -> bool:
        path = getattr(sys.modules.get(package_of(thing)), "__file__", None)
        folder = path and Path(path).parents[Path(path).stem == "__init__"]
        is_installed = folder and package_of(thing) != "__main__" and _holds_libraries(str(folder))
        return super()._is_own(thing) and not is_installed


@cache
def _holds_libraries(folder: str) -> bool:
    is_system = any(Path(folder).is_relative_to(Path(prefix, "lib")) for prefix in (sys.prefix, sys.base_prefix))
    return is_system or folder.endswith("-packages") or any(Path(folder).glob("*.dist-info"))


def _as(kind: str, values: Mapping[str, Any]) -> dict[Name, Any]:
    return {(kind, name): value for name, value in values.items()}


def _is_distribution(thing: Any) -> bool:
    return package_of(thing) == "scipy" and hasattr(thing, "kwds")


def _is_random_input(thing: Any) -> bool:
    return _is_distribution(thing) or type(thing).__module__.startswith("rarehpc.inputs")


def _is_routine(thing: Any) -> bool:
    return isinstance(thing, ModuleType) or (callable(thing) and hasattr(thing, "__name__"))


def _plain_attributes(thing: Any, depth: int) -> Iterator[Any]:
    for value in _attributes(thing).values():
        if isinstance(value, (*PLAIN_VALUES, np.ndarray)):
            yield value
        elif depth > 1 and not _is_routine(value):
            yield from _plain_attributes(value, depth - 1)


def _attributes(thing: Any) -> dict[str, Any]:
    found = dict(getattr(thing, "__dict__", {}))
    slots = [name for kind in type(thing).__mro__ for name in vars(kind).get("__slots__", ())]
    for name in (name for name in slots if not name.startswith("__")):
        with contextlib.suppress(AttributeError):
            found[name] = getattr(thing, name)
    return found
