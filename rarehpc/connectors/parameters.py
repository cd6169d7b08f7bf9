"""Calling a user's function with the values that its parameters name."""

import inspect
import keyword
import unicodedata
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

from rarehpc.errors import InputError


class NamedCall:
    """`function`, given those of the `available` names that it takes. `yield_` takes `yield`, which Python reserves.

    `names` are those, and the parameters without a default that are not available.
    """

    def __init__(self, function: Callable[..., Any], available: Collection[str], what: str) -> None:
        try:
            parameters = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):
            raise InputError(
                f"The parameters of {what} cannot be read. Wrap it in a function that names them."
            ) from None
        # Python reads a parameter such as the micro sign as its normal form.
        spelled = {unicodedata.normalize("NFKC", name): name for name in available}
        fixed = function.keywords if isinstance(function, partial) else {}
        self.function = function
        self.takes_all = any(one.kind is one.VAR_KEYWORD for one in parameters)
        self.defaults: dict[str, Any] = {}  # the parameters that keep their own values
        self._by_position: list[str] = []
        self._by_keyword: dict[str, str] = {}
        for one in parameters:
            if one.kind in (one.VAR_POSITIONAL, one.VAR_KEYWORD):
                continue
            name = one.name[:-1] if one.name.endswith("_") and keyword.iskeyword(one.name[:-1]) else one.name
            name = spelled.get(one.name) or spelled.get(name, name)
            keeps_default = one.name in fixed or (one.default is not one.empty and name not in available)
            if keeps_default:
                self.defaults[name] = one.default
            if one.kind is one.POSITIONAL_ONLY:
                self._by_position.append(name)
            elif not keeps_default:
                self._by_keyword[one.name] = name
        if self.takes_all:
            taken = {*self.names, *fixed}
            self._by_keyword |= {name: name for name in available if name not in taken}

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name in (*self._by_position, *self._by_keyword.values()) if name not in self.defaults)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        keywords = {parameter: values[name] for parameter, name in self._by_keyword.items()}
        placed = [self.defaults[name] if name in self.defaults else values[name] for name in self._by_position]
        return self.function(*placed, **keywords)
