"""A digest of a user's own method or surrogate, so that an edit of it makes a new case."""

import contextlib
import dis
import functools
import hashlib
import logging
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from enum import Enum
from numbers import Number
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

DEEPEST = 40
PLAIN_VALUES = (type(None), str, bytes, Number, Enum, PurePath, range, slice, np.generic)


def code_digest(things: list[Any], home: Any = None, with_state: bool = False) -> str:
    """The package of `home` counts as the user's, even if it is installed.

    `with_state` adds the public attributes of libraries' objects, for settings that are kept there.
    """
    walk = Walk("" if home is None else package_of(home), with_state)
    digest = hashlib.sha256()
    for piece in walk.pieces(things, 0):
        digest.update(piece.encode(errors="replace") + b"\0")
    return digest.hexdigest()[:8]


class Walk:
    """Through a function, and the functions and values that it can reach. A library's are known by their names.

    It reads the compiled code, which is what runs: a notebook has no file, and a file may have been edited since.
    """

    def __init__(self, home: str, with_state: bool) -> None:
        self._home, self._with_state = home, with_state
        self._seen: dict[Any, object] = {}  # it holds them, so that no id is used again

    def pieces(self, thing: Any, depth: int, names: tuple[str, ...] = ()) -> Iterator[str]:
        """`names` are those in the code that uses `thing`. Of a module, only they count."""
        if isinstance(thing, PLAIN_VALUES):
            yield repr(thing)
        elif isinstance(thing, np.ndarray) and thing.dtype != object:
            yield f"{thing.shape} {hashlib.sha256(thing.tobytes()).hexdigest()}"
        elif isinstance(thing, set | frozenset):
            yield from sorted("".join(self.pieces(member, depth + 1)) for member in thing)
        elif depth < DEEPEST and self._is_new(thing, names):
            yield type(thing).__name__
            inner_names = names_of(thing.__code__) if isinstance(thing, FunctionType) else names
            for member in self._members(thing, names):
                yield from self.pieces(member, depth + 1, inner_names)

    def _is_new(self, thing: Any, names: tuple[str, ...]) -> bool:
        if isinstance(thing, tuple):  # the compiler shares equal ones or not, as it likes
            return True
        mark = id(thing), names if isinstance(thing, ModuleType) else ()
        is_new, self._seen[mark] = mark not in self._seen, thing
        return is_new

    def _members(self, thing: Any, names: tuple[str, ...]) -> list[Any]:
        if isinstance(thing, Mapping):
            return [part for pair in thing.items() for part in pair]
        if isinstance(thing, list | tuple):
            return list(thing)
        if isinstance(thing, CodeType):
            return [thing.co_code, thing.co_names, thing.co_consts]
        if isinstance(thing, functools.partial):
            return [thing.func, thing.args, thing.keywords]
        if isinstance(thing, MethodType):
            return [thing.__func__, thing.__self__]
        if isinstance(thing, property | functools.cached_property):
            return [thing.fget if isinstance(thing, property) else thing.func]
        if not isinstance(thing, type | ModuleType) and callable(getattr(type(thing), "get_params", None)):
            return [type(thing), _parameters(thing)]  # as in scikit-learn; what it has been fitted to does not count
        if not self._is_own(thing):
            # A decorator keeps the user's function in __wrapped__, and a frozen distribution its parameters in these.
            known = [getattr(thing, name, None) for name in ("__name__", "__wrapped__", "args", "kwds")]
            return [*known, _public_state(thing)] if self._with_state else known
        if isinstance(thing, FunctionType):
            used = {name: thing.__globals__[name] for name in globals_of(thing.__code__) if name in thing.__globals__}
            return [thing.__code__, thing.__defaults__, thing.__kwdefaults__, used, *enclosed(thing).values()]
        if isinstance(thing, ModuleType):
            return [{name: vars(thing)[name] for name in names if name in vars(thing)}]
        if isinstance(thing, type):
            own = {name: value for name, value in vars(thing).items() if callable(value) or not name.startswith("__")}
            defaults = {name: one.default for name, one in getattr(thing, "model_fields", {}).items()}
            return [own, thing.__bases__, defaults]
        return [type(thing), getattr(thing, "__dict__", None)]

    def _is_own(self, thing: Any) -> bool:
        package = package_of(thing)
        if package == "rarehpc" or package in sys.stdlib_module_names - {"__main__"}:
            return type(thing).__name__ == "SimpleNamespace"
        path = getattr(sys.modules.get(package), "__file__", None) or ""
        return package == self._home or not path.startswith(
            (sysconfig.get_path("purelib"), sysconfig.get_path("platlib"))
        )


def _parameters(estimator: Any) -> Any:
    try:
        return estimator.get_params()
    except Exception:  # its arguments are not kept under their names
        return getattr(estimator, "__dict__", None)


def _public_state(thing: Any) -> dict[str, Any]:
    if isinstance(thing, type | ModuleType | FunctionType | logging.Logger):
        return {}
    return {name: value for name, value in getattr(thing, "__dict__", {}).items() if not name.startswith("_")}


def package_of(thing: Any) -> str:
    if isinstance(thing, FunctionType):  # a decorator may have copied another's __module__
        module = thing.__globals__.get("__name__", "")
    elif isinstance(thing, ModuleType):
        module = thing.__name__
    else:
        module = (thing if isinstance(thing, type) else type(thing)).__module__
    return str(module).partition(".")[0]


def globals_of(code: CodeType) -> list[str]:
    inner = [name for constant in code.co_consts if isinstance(constant, CodeType) for name in globals_of(constant)]
    return [step.argval for step in dis.get_instructions(code) if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")] + inner


def names_of(code: CodeType) -> tuple[str, ...]:
    inner = [name for constant in code.co_consts if isinstance(constant, CodeType) for name in names_of(constant)]
    return tuple(dict.fromkeys([*code.co_names, *inner]))


def enclosed(function: FunctionType) -> dict[str, Any]:
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # it has no value yet
            found[name] = cell.cell_contents
    return found
