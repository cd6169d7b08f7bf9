"""Limit states that are not Python functions, and so must be told the inputs' names."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from rarehpc.arrays import Floats

LimitState = Callable[[Floats], Any]
Columns = Mapping[str, int | slice]  # where each input stands in a row; a field has a slice
# What stands in for a failed solve.
NAN_VALUES = {"raise": math.nan, "fail": -math.inf, "safe": math.inf, "bound": -math.inf}


class Connector(ABC):
    files: tuple[Path, ...] = ()
    is_external = False  # another process solves, so each call is taken to be costly
    _on_error = "raise"  # what a call without a value means
    bounds_failed_solves = False

    def outline(self) -> list[Any]:
        """Texts and Python functions that together say what g is."""
        return [str(self)]

    @abstractmethod
    def connect(self, columns: Columns) -> LimitState:
        """A function of rows of points. Raises InputError if the inputs do not fit."""
