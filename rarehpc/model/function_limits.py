"""A limit that is a Python function of one point, computed at many."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.connectors.parameters import NamedCall
from rarehpc.errors import InputError


class FunctionLimit:
    """Called as an ArrayFormula is: the last axis of each value, and of the result, is the points."""

    def __init__(self, function: Callable[..., Any], inputs: Collection[str]) -> None:
        self._call = NamedCall(function, inputs, "the function")
        if self._call.takes_all or not self._call.names:
            raise InputError("Name each input and output that it needs as a parameter, as in lambda drift: ...")
        self.names, self.defaults = self._call.names, self._call.defaults

    def __call__(self, values: Mapping[str, Floats], count: int) -> Floats:
        return np.stack([self._at(values, point) for point in range(count)], axis=-1)

    def _at(self, values: Mapping[str, Floats], point: int) -> Floats:
        returned = self._call({name: values[name][..., point].copy()[()] for name in self.names})
        if np.asarray(returned).dtype.kind not in "fiu":
            raise InputError(f"it returned {returned!r}, and must return a margin that is <= 0 at failure")
        return np.array(returned, dtype=float)
