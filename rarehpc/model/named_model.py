"""One level's solver with its limits: inputs go in by name, and what comes back is checked."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.connectors.connector import Connector
from rarehpc.errors import DefinitionError, InputError, ModelError
from rarehpc.inputs.inputs import Inputs
from rarehpc.model.limits import Limit, Limits
from rarehpc.model.named_gradient import NamedGradient
from rarehpc.model.outputs import Outputs, changed_shape, stack_outputs
from rarehpc.validation import unknown


class _SolverInputs(dict[str, Any]):
    """A `parse` gets this. Its `get` does not put a default in place of an input that is `withheld`."""

    withheld: Collection[str] = ()

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self or name in self.withheld else default

    def __missing__(self, name: str) -> Any:
        raise DefinitionError(
            f"parse asks for {name}, but it gets only the inputs that reach the solver: {', '.join(self)}. Return "
            "the solver's own results, and combine them with other inputs in the limits."
        )


class NamedModel:
    def __init__(
        self,
        solver: Connector,
        gradient: Callable[..., Any] | None,
        limits: Mapping[str, Limit],
        units: Mapping[str, str],
        inputs: Inputs,
    ) -> None:
        columns = self._columns = inputs.columns
        self._units = units
        limits_alone = Limits(limits, columns)
        self._solve = solver.connect_named(columns, limits_alone.inputs)
        self.limits = limits_alone.with_solver_inputs(self._solve.inputs)
        self.vectorized = self._solve.vectorized
        self._withheld = columns.keys() - set(self._solve.inputs)
        if gradient is not None and not self.limits.outputs:
            raise InputError("gradient gives the derivatives of a solver's outputs, and no limit uses any. Remove it.")
        self.gradient = None if gradient is None else NamedGradient(gradient, self.limits, inputs, self.vectorized)
        self._shapes: dict[str, tuple[int, ...]] = {}
        self._checked_names: tuple[str, ...] | None = None
        if not self._solve.inputs:
            self._check_names(())

    @property
    def has_given_outputs(self) -> bool:
        return self._checked_names is not None

    def solve(self, x: Floats) -> Any:
        """What the solver returns for one row of physical inputs or, if it is vectorized, for several."""
        return self._solve.call(self._by_name(x))

    def differentiate(self, x: Floats) -> Any:
        """What the gradient returns, likewise."""
        assert self.gradient is not None
        return self.gradient.call(self._by_name(x))

    def _by_name(self, x: Floats) -> dict[str, Any]:
        """Copies, since the solver may write to them."""
        values = {name: x[..., self._columns[name]].copy() for name in self._solve.inputs}
        inputs = _SolverInputs({name: value if value.ndim else float(value) for name, value in values.items()})
        inputs.withheld = self._withheld
        return inputs

    def read(self, answers: list[Any], x: Floats) -> tuple[Floats, Outputs]:
        """The components and outputs from what the calls of `solve` returned."""
        counts = [len(x)] if self.vectorized else [1] * len(x)
        outputs = stack_outputs([self._outputs(answer, counts[0]) for answer in answers], counts)
        if self.gradient is not None:
            self.gradient.note(x, outputs)
        stand_ins = np.repeat([answer if _is_stand_in(answer) else 0.0 for answer in answers], counts)
        components = np.repeat(stand_ins[:, None], len(self.limits.names), axis=1)
        if (is_solved := stand_ins == 0).all():
            return self.limits.components(x, outputs), outputs
        solved = {name: values[is_solved] for name, values in outputs.items()}
        components[is_solved] = self.limits.components(x[is_solved], solved)
        return components, outputs

    def _outputs(self, answer: Any, count: int) -> Outputs:
        if _is_stand_in(answer):
            return {}
        if not (isinstance(answer, Mapping) and all(isinstance(name, str) for name in answer)):
            example = ", ".join(f'"{name}": ...' for name in self.limits.outputs or ["stress"])
            raise ModelError(
                f"The solver returned {answer!r:.100}. With limits, it or its parse must return a dict of named "
                f"outputs, as in {{{example}}}."
            )
        outputs = {name: self._numbers(name, value, count) for name, value in answer.items()}
        is_blank = bool(outputs) and all(np.isnan(values).all() for values in outputs.values())
        if tuple(outputs) != self._checked_names and not is_blank:
            self._check_names(tuple(outputs))
        return outputs

    def _check_names(self, names: tuple[str, ...]) -> None:
        for name in self.limits.outputs:
            if name not in names and self._checked_names is not None:
                raise ModelError(
                    f"The solver returned {name} in one solve, and only {', '.join(names) or 'an empty dict'} in "
                    "another. Return every output each time, with NaN for one that has no value."
                )
        self.limits.check_outputs(names)
        known = [*names, *self._columns, *self.limits.names]
        for name in self._units:
            if name not in known and self._checked_names is None:
                raise InputError(f"units has the {unknown('name', name, known)}")
        self._checked_names = names

    def _numbers(self, name: str, value: Any, count: int) -> Floats:
        """With the points on the first axis."""
        try:
            values = np.array(value)  # a copy, as the solver may reuse one array
        except ValueError:  # rows of unequal lengths
            values = np.array(None)
        if values.dtype.kind not in "fiub" or not values.size:
            raise ModelError(
                f"The solver returned {name} = {value!r:.100}. An output must be a real number or an array of them, "
                "with NaN where it has no value."
            )
        values = values.astype(float, copy=False)
        if not self.vectorized or (not values.ndim and np.isnan(values)):
            values = np.repeat(values[None], count, axis=0)
        if values.shape[:1] != (count,):
            raise ModelError(
                f"The solver returned {name} with shape {values.shape} for {count} points. With vectorized=True, the "
                "first axis of each output must be the points, as from np.stack(..., axis=1) or np.max(..., axis=1)."
            )
        if values.shape[1:] == self._shapes.get(name):
            return values
        if np.isnan(values).all():  # a lone NaN may stand for an array
            return np.full((count, *self._shapes.get(name, values.shape[1:])), np.nan)
        if name in self._shapes:
            raise changed_shape(name, self._shapes[name], values.shape[1:])
        self._shapes[name] = values.shape[1:]
        return values


def _is_stand_in(answer: Any) -> bool:
    """NaN, or what on_error puts in the place of a solve without a value."""
    return isinstance(answer, float) and not np.isfinite(answer)
