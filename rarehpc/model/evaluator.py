"""Calling one level's g and gradient, and checking what they return."""

import copy
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from rarehpc import parallel
from rarehpc.arrays import Floats
from rarehpc.connectors.connector import NAN_VALUES, Connector, LimitState
from rarehpc.errors import DefinitionError, InputError, ModelError, describe
from rarehpc.inputs.inputs import Inputs
from rarehpc.model.attempts import Attempt, BrokenModelCheck, OutageWatch, in_parts, without_warnings
from rarehpc.model.named_model import NamedModel
from rarehpc.model.outputs import Outputs, stack_outputs
from rarehpc.model.system import System, stack_components

_NUMBERS_PER_CALL = 2**23  # a field turns a few variables into many values
_Solved = tuple[Floats, Outputs]  # rows of components, and the outputs behind them


class Evaluator:
    """One level as a function of its `dim` standard normal variables."""

    def __init__(
        self,
        g: LimitState | Connector,
        gradient: LimitState | None,
        inputs: Inputs,
        dim: int,
        system: System | None,
        vectorized: bool,
        on_nan: str,
        named: NamedModel | None = None,
    ) -> None:
        """With `named`, g is its solver."""
        self.inputs, self.dim, self.named = inputs, dim, named
        self._is_connected = isinstance(g, Connector)
        if named is not None:
            self._g: LimitState = named.solve
            vectorized = self._takes_rows = named.vectorized
            gradient = None if named.gradient is None else named.differentiate
        else:
            self._g = g.connect(inputs.columns) if isinstance(g, Connector) else g
            self._takes_rows = vectorized or self._is_connected
        self._gradient, self._system, self._vectorized, self._on_nan = gradient, system, vectorized, on_nan
        self._solves_singly = not self._takes_rows or (isinstance(g, Connector) and g.is_external)
        self._broken_check = BrokenModelCheck()
        self.meanings = {"on_nan": on_nan, "on_error": g._on_error if isinstance(g, Connector) else "raise"}
        # A g that has no value at the medians may well be safe there, or have failed, but it cannot be bounded.
        must_solve = np.zeros(dim) if "bound" in self.meanings.values() else None
        self._outage_watch = None if set(self.meanings.values()) == {"raise"} else OutageWatch(must_solve)
        self.bounds_failed_solves = on_nan == "bound" or (isinstance(g, Connector) and g.bounds_failed_solves)

    @property
    def has_gradient(self) -> bool:
        return self._gradient is not None

    def values(self, u: Floats) -> Floats:
        return self._in_blocks(self._values, u) if len(u) else np.empty(0)

    def components(self, u: Floats) -> Floats:
        return stack_components([self._components(block) for block in self._blocks(u)]) if len(u) else np.empty((0, 1))

    def solve(self, u: Floats) -> Attempt:
        """As `attempt`, but a solve without a value raises."""
        return _joined([self._solved_in_turn(block) for block in self._blocks(u)], {})

    def attempt(self, u: Floats) -> Attempt:
        parts: list[_Solved] = []
        errors: dict[int, str] = {}
        start = 0
        with without_warnings():
            for block in self._blocks(u):
                parts += self._attempt_block(block, start, errors)
                start += len(block)
        return _joined(parts, errors)

    def gradients(self, u: Floats) -> Floats:
        return self._in_blocks(self._gradients, u) if len(u) else np.empty(u.shape)

    def _in_blocks(self, compute: Callable[[Floats], Floats], u: Floats) -> Floats:
        blocks = self._blocks(u)
        return compute(u) if len(blocks) == 1 else np.concatenate([compute(block) for block in blocks])

    def _blocks(self, u: Floats) -> list[Floats]:
        rows = max(1, _NUMBERS_PER_CALL // max(self.inputs.width, 1))
        return [u[start : start + rows] for start in range(0, len(u), rows)]

    def _values(self, u: Floats) -> Floats:
        components = self._components(u)
        return components[:, 0] if self._system is None else self._system.values(components)

    def _attempt_block(self, u: Floats, offset: int, errors: dict[int, str]) -> Iterator[_Solved]:
        x = self.inputs.to_physical(u)
        waiting = [range(row, row + 1) for row in reversed(range(len(u)))] if self._solves_singly else [range(len(u))]
        while waiting:
            rows = waiting.pop()
            span = slice(rows.start, rows.stop)
            try:
                returned = self._call_model(u[span], x[span])
            except ModelError as error:
                if len(rows) > 1:
                    waiting += reversed(in_parts(rows))
                    x[span] = self.inputs.to_physical(u[span])  # g may have written to it
                    continue
                errors[offset + rows.start] = str(error)
                self._broken_check.note_failure(error, self._solve_median)
                yield np.full((1, 1), np.nan), {}
                continue
            values, outputs = self._read(returned, u[span], x[span])
            if self._outage_watch is not None:
                self._outage_watch.note(u[span], values, self._has_value)
            if not np.isnan(values).any():
                self._broken_check.note_success()
                yield values, outputs
                continue
            missing = np.flatnonzero(np.isnan(values).any(axis=1))
            values[missing] = np.nan
            errors |= dict.fromkeys((offset + rows.start + missing).tolist(), "g returned NaN.")
            if len(missing) < len(rows):
                self._broken_check.note_success()
            else:
                self._broken_check.note_failure(self._nan_error(u[rows.start]), self._solve_median)
            yield values, outputs

    def _has_value(self, point: Floats) -> bool:
        try:
            return bool(np.isfinite(self._components(point[None])).all())
        except ModelError:
            return False

    def _solved_in_turn(self, u: Floats) -> _Solved:
        """A solver's first answer shows a wrong name, and its on_error is for single points."""
        if self.named is None or len(u) == 1:
            return self._solved(u)
        if self.named.vectorized:
            try:
                return self._solved(u)
            except ModelError:
                if self.meanings["on_error"] == "raise":
                    raise
        joined = _joined([self._solved(point[None]) for point in u], {})
        return joined.components, joined.outputs

    def _solve_median(self) -> None:
        self._components(np.zeros((1, self.dim)))

    def _components(self, u: Floats) -> Floats:
        """The values of g, with a column for each component of a system."""
        return self._solved_in_turn(u)[0]

    def _solved(self, u: Floats) -> _Solved:
        x = self.inputs.to_physical(u)
        values, outputs = self._read(self._call_model(u, x), u, x)
        if np.isnan(values).any():
            raise self._nan_error(u[np.isnan(values).any(axis=1).argmax()])
        return values, outputs

    def _read(self, returned: Any, u: Floats, x: Floats) -> _Solved:
        """An error in here is a mistake in the model's definition, and no solve without a value."""
        values, outputs = (returned, {}) if self.named is None else self.named.read(returned, x)
        return self._checked(values, u), outputs

    def _nan_error(self, point: Floats) -> ModelError:
        return ModelError(
            f"g returned NaN at {self.inputs.show(point)}. Fix the model, or give the Problem "
            'on_nan="bound", "fail" or "safe" to say what such points mean.'
        )

    def _checked(self, returned: Floats, u: Floats) -> Floats:
        if returned.ndim not in (1, 2) or len(returned) != len(u) or returned.size == 0:
            fix = " If g takes one point at a time, give the Problem vectorized=False." if self._vectorized else ""
            if self._system is not None:
                fix += " For a system, stack the components with np.column_stack."
            raise ModelError(f"g returned shape {returned.shape} for {len(u)} points, not one value per point.{fix}")
        values = returned.reshape(len(u), -1)
        if self._system is None and values.shape[1] > 1:
            raise ModelError(
                f"g returned shape {returned.shape} for {len(u)} points, not one value per point. If these are "
                'several limit states, give the Problem system="series" or system="parallel".'
            )
        return values if self._on_nan == "raise" else np.where(np.isnan(values), NAN_VALUES[self._on_nan], values)

    def _gradients(self, u: Floats) -> Floats:
        if self._gradient is None:
            raise InputError("This level has no gradient. Give one as Problem(..., gradient=...).")
        answers = self._call("gradient", self._gradient, self._vectorized, u, self.inputs.to_physical(u))
        rows = self._gradient_of_g(answers, u) if self.named is None else self._gradient_of_limits(answers, u)
        if self._on_nan == "raise" and np.isnan(rows).any():
            raise ModelError(
                f"gradient returned NaN at {self.inputs.show(u[np.isnan(rows).any(axis=1).argmax()])}. Fix it, or "
                "leave it out so that finite differences are used."
            )
        return self.inputs.pull_back(u, rows)

    def _gradient_of_g(self, answers: list[Any], u: Floats) -> Floats:
        rows = _as_numbers("gradient", answers, self._vectorized)
        components = None if self._system is None else self._components(u)
        shape = (*((len(u),) if components is None else components.shape), self.inputs.width)
        if rows.shape != shape:
            each = "point" if components is None else "point and component"
            raise ModelError(f"gradient returned shape {rows.shape}. It must return a row per {each}, {shape}.")
        if self._system is not None and components is not None:
            rows = rows[np.arange(len(u)), self._system.deciding(components)]
        return rows

    def _gradient_of_limits(self, answers: list[Any], u: Floats) -> Floats:
        assert self.named is not None and self.named.gradient is not None and self._system is not None
        x, gradient = self.inputs.to_physical(u), self.named.gradient
        outputs = gradient.recent_outputs(x) or self.solve(u).outputs
        if not outputs.keys() >= set(self.named.limits.outputs):  # on_nan or on_error has stood in for them all
            return np.full(x.shape, np.nan)
        deciding = self._system.deciding(self.named.limits.components(x, outputs))
        return gradient.rows(answers, x, outputs, deciding)

    def _call_model(self, u: Floats, x: Floats) -> Any:
        """Every solve passes through here. Raises ModelError if one breaks down."""
        if self.named is not None:
            return self._call("the solver", self._g, self._takes_rows, u, x)
        return _as_numbers("g", self._call("g", self._g, self._takes_rows, u, x), self._takes_rows)

    def _call(self, name: str, function: LimitState, takes_rows: bool, u: Floats, x: Floats) -> list[Any]:
        """What each call returned: there is one for all rows, or one for each point."""
        if fault := self.inputs.undefined(x):
            raise ModelError(fault)
        is_connected = self._is_connected and function is self._g
        function = parallel.as_worker_calls(function)
        answers: list[Any] = []
        try:
            if takes_rows:
                answers.append(function(x))
            else:
                answers.extend(_copied(function(point)) for point in x)
        except DefinitionError:
            raise
        except (Exception, SystemExit) as error:
            if is_connected and isinstance(error, ModelError):
                raise
            place = f"At {self.inputs.show(u[len(answers)])}, " if not takes_rows or len(u) == 1 else ""
            raise ModelError(f"{place}{name} raised {describe(error)}") from error
        return answers


def _copied(answer: Any) -> Any:
    """A model may write each point's values to the same array."""
    if isinstance(answer, Mapping):
        return {name: _copied(value) for name, value in answer.items()}
    return answer if isinstance(answer, float) else copy.copy(answer)


def _as_numbers(name: str, answers: list[Any], takes_rows: bool) -> Floats:
    try:
        returned = np.asarray(answers[0] if takes_rows else answers)
    except ValueError as error:
        raise ModelError(f"{name} raised {describe(error)}") from error
    if returned.dtype.kind not in "fiu":
        meaning = ", <= 0 for failure" if name == "g" else ""
        raise ModelError(f"{name} returned values of type {returned.dtype}. It must return real numbers{meaning}.")
    return returned.astype(float)


def _joined(parts: list[_Solved], errors: dict[int, str]) -> Attempt:
    if len(parts) == 1:
        return Attempt(parts[0][0], errors, parts[0][1])
    components = [part[0] for part in parts]
    outputs = stack_outputs([part[1] for part in parts], list(map(len, components)))
    return Attempt(stack_components(components or [np.empty((0, 1))]), errors, outputs)
