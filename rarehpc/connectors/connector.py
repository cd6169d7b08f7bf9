"""Limit states that are not Python functions, and so must be told the inputs' names."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.errors import DefinitionError, InputError, ModelError
from rarehpc.validation import unknown

LimitState = Callable[[Floats], Any]
Columns = Mapping[str, int | slice]  # where each input stands in a row; a field has a slice
Meaning = Literal["raise", "fail", "safe", "bound", "missing"]  # of a solve without a value
# What stands in for such a solve.
NAN_VALUES = {"raise": math.nan, "fail": -math.inf, "safe": math.inf, "bound": -math.inf, "missing": math.nan}


def advice_on_breakdown(setting: str) -> str:
    return (
        f'Fix the cause, or give retries=2 if it may pass. Or say what such solves mean, with {setting}="missing" '
        '(nothing), "fail", "safe" or "bound" (either).'
    )


@dataclass(frozen=True)
class NamedSolve:
    """`call` takes the `inputs` by name and returns a dict of outputs, or one of NAN_VALUES for a solve without any."""

    inputs: tuple[str, ...]
    call: Callable[[dict[str, Any]], Any]
    vectorized: bool = False


class Connector(ABC):
    files: tuple[Path, ...] = ()
    is_served = False  # it runs where a change cannot be seen
    is_external = False  # another process solves, so each call is taken to be costly
    _on_error = "raise"  # what a call without a value means
    _retries = 0
    bounds_failed_solves = False

    def outline(self) -> list[Any]:
        """Texts and Python functions that together say what g is."""
        return [str(self)]

    def definition(self, inputs: Sequence[str]) -> dict[str, Any]:
        """All that its outputs at these inputs depend on besides its `files`, under names for a message."""
        return {"its description": self.outline()}

    @abstractmethod
    def connect(self, columns: Columns) -> LimitState:
        """A function of rows of points. Raises InputError if the inputs do not fit."""

    def connect_named(self, columns: Columns, in_limits: Collection[str]) -> NamedSolve:
        """For a problem with limits. `in_limits` are the inputs that those name."""
        raise InputError(f"{self!r} gives g, and no outputs for limits. Leave it out, and write it as a limit.")


def as_g(parsed: Any) -> Floats:
    """What a `parse` returned, in a problem without limits."""
    if isinstance(parsed, Mapping):
        raise DefinitionError(
            f"The model gave the outputs {', '.join(map(str, parsed))}, and the Problem has no limits on them. Add "
            'some, as in limits={"strength": "capacity - stress"}.'
        )
    if np.asarray(parsed).dtype.kind not in "fiu":
        raise ModelError(f"parse returned {parsed!r}. It must return g as a number, <= 0 for failure.")
    return np.asarray(parsed, dtype=float)


def check_breakdown_settings(timeout: object, retries: object, on_error: object) -> None:
    if not (timeout is None or (isinstance(timeout, Real) and 0 < float(timeout) < math.inf)):
        raise InputError(f"timeout = {timeout!r} is not allowed. Use seconds > 0, or None for no limit.")
    if not (isinstance(retries, Integral) and int(retries) >= 0):
        raise InputError(f"retries = {retries!r} is not allowed. Use a whole number >= 0.")
    if not (isinstance(on_error, str) and on_error in NAN_VALUES):
        raise InputError(unknown("on_error", on_error, NAN_VALUES))
