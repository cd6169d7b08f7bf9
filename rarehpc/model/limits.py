"""Limits: cheap margins in a problem's inputs and its solver's outputs. Nothing here solves."""

import copy
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.connectors.connector import Columns
from rarehpc.connectors.formula import ArrayFormula
from rarehpc.errors import InputError, describe
from rarehpc.model.function_limits import FunctionLimit
from rarehpc.model.outputs import Outputs
from rarehpc.validation import unknown

Limit = str | Callable[..., Any]


class Limits:
    """A limit fails where any of its elements is <= 0. Each name in it that is no input is an output."""

    def __init__(self, limits: Mapping[str, Limit], columns: Columns) -> None:
        if not (isinstance(limits, Mapping) and limits and all(isinstance(name, str) and name for name in limits)):
            raise InputError('limits must map names to formulas, as in {"strength": "capacity - stress"}.')
        self._columns = columns
        self._margins = {name: _margin(name, limit, columns) for name, limit in limits.items()}
        used = {name for margin in self._margins.values() for name in margin.names}
        self.names = tuple(limits)
        self.inputs = tuple(name for name in columns if name in used)
        self.outputs = tuple(sorted(used - set(columns)))
        self.solver_inputs: tuple[str, ...] = ()

    def with_solver_inputs(self, names: Collection[str]) -> "Limits":
        limits = copy.copy(self)
        limits.solver_inputs = tuple(name for name in self._columns if name in names)
        return limits

    @property
    def solver_columns(self) -> tuple[int, ...]:
        """In a row of physical inputs. A field has several."""
        return self._columns_of(self.solver_inputs)

    @property
    def input_columns(self) -> tuple[int, ...]:
        """The same, of the inputs that the limits name."""
        return self._columns_of(self.inputs)

    def _columns_of(self, names: Collection[str]) -> tuple[int, ...]:
        spans = [self._columns[name] for name in names]
        return tuple(
            column for span in spans for column in (range(span.start, span.stop) if isinstance(span, slice) else [span])
        )

    def uses(self, limit: str) -> tuple[str, ...]:
        """The inputs and outputs that it names."""
        return self._margins[limit].names

    def check_outputs(self, names: Collection[str]) -> None:
        """Raises InputError unless the limits can be computed from outputs of these names."""
        for name in names:
            if name in self._columns:
                raise InputError(f"{name} is both an input and an output of the solver. Rename one of them.")
        for limit, margin in self._margins.items():
            for name in margin.names:
                if name not in self._columns and name not in names:
                    raise InputError(f"The limit {limit} has the {unknown('name', name, [*names, *self._columns])}")
            for name in margin.defaults:
                if name in names:
                    raise InputError(
                        f"In the limit {limit}, {name} is a constant or has a default, but it is also an output of "
                        "the solver. Rename the output, or remove the default."
                    )

    def elements(self, x: Floats, outputs: Outputs) -> list[Floats]:
        """For each limit an array (points, elements). `x` has rows of physical inputs."""
        values = {name: x[:, self._columns[name]] for name in self.inputs}
        values |= {name: outputs.get(name, np.full(len(x), np.nan)) for name in self.outputs}
        points_last = {name: np.moveaxis(value, 0, -1) for name, value in values.items()}
        return [self.elements_of(limit, points_last, len(x)) for limit in self.names]

    def components(self, x: Floats, outputs: Outputs) -> Floats:
        """The least element of each limit: (points, limits)."""
        return np.column_stack([elements.min(axis=1) for elements in self.elements(x, outputs)])

    def elements_of(self, limit: str, values: dict[str, Floats], count: int) -> Floats:
        """From the values that it `uses`, whose last axis is the `count` points."""
        margin = self._margins[limit]
        if not count:
            return np.empty((0, 1))
        try:
            with np.errstate(all="ignore"):  # the Problem's on_nan deals with what comes of it
                elements = np.asarray(margin(values, count), dtype=float)
        except Exception as error:
            if any(np.isnan(values[name]).all() for name in margin.names):  # a lone NaN may stand for an array
                return np.full((count, 1), np.nan)
            shapes = [f"{name} {_shape_in_words(values[name].shape[:-1])}" for name in margin.names]
            raise InputError(
                f"The limit {limit} cannot be computed: {describe(error).rstrip('. ')}. Here {', '.join(shapes)}."
            ) from error
        if not elements.size:
            raise InputError(f"The limit {limit} has no elements. Check its slices.")
        return np.broadcast_to(elements, (*elements.shape[:-1], count)).reshape(-1, count).T


def _margin(name: str, limit: Limit, columns: Columns) -> ArrayFormula | FunctionLimit:
    if not (isinstance(limit, str) or callable(limit)):
        raise InputError(
            f'The limit {name} is {limit!r}. Give a formula that is <= 0 at failure, such as "0.02 - drift", or a '
            "function of inputs and outputs."
        )
    try:
        return ArrayFormula(limit, columns) if isinstance(limit, str) else FunctionLimit(limit, columns)
    except InputError as error:
        raise InputError(f"The limit {name}: {error}") from None


def _shape_in_words(shape: tuple[int, ...]) -> str:
    return f"has shape {shape}" if shape else "is a number"
