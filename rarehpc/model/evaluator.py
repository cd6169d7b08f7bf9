"""Calling one level's g and gradient, and checking what they return."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rarehpc import parallel
from rarehpc.arrays import Floats
from rarehpc.connectors.connector import NAN_VALUES, Connector, LimitState
from rarehpc.errors import InputError, ModelError, describe
from rarehpc.inputs.inputs import Inputs
from rarehpc.model.attempts import Attempt, BrokenModelCheck, OutageWatch, in_parts, without_warnings
from rarehpc.model.system import System, stack_components

_NUMBERS_PER_CALL = 2**23  # a field turns a few variables into many values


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
    ) -> None:
        self.inputs, self.dim = inputs, dim
        self._is_connected = isinstance(g, Connector)
        self._g = g.connect(inputs.columns) if isinstance(g, Connector) else g
        self._gradient, self._system, self._vectorized, self._on_nan = gradient, system, vectorized, on_nan
        self._solves_singly = g.is_external if isinstance(g, Connector) else not vectorized
        self._broken_check = BrokenModelCheck()
        self.meanings = {"on_nan": on_nan, "on_error": g._on_error if isinstance(g, Connector) else "raise"}
        # A g that has no value at the medians may well be safe there, or have failed, but it cannot be bounded.
        must_solve = np.zeros(dim) if "bound" in self.meanings.values() else None
        self._outage_watch = None if set(self.meanings.values()) == {"raise"} else OutageWatch(must_solve)
        self.bounds_failed_solves = on_nan == "bound" or (isinstance(g, Connector) and g.bounds_failed_solves)

    def values(self, u: Floats) -> Floats:
        return self._in_blocks(self._values, u) if len(u) else np.empty(0)

    def components(self, u: Floats) -> Floats:
        return stack_components([self._components(block) for block in self._blocks(u)]) if len(u) else np.empty((0, 1))

    def attempt(self, u: Floats) -> Attempt:
        parts: list[Floats] = []
        errors: dict[int, str] = {}
        start = 0
        with without_warnings():
            for block in self._blocks(u):
                parts += self._attempt_block(block, start, errors)
                start += len(block)
        return Attempt(parts[0] if len(parts) == 1 else stack_components(parts or [np.empty((0, 1))]), errors)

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

    def _attempt_block(self, u: Floats, offset: int, errors: dict[int, str]) -> Iterator[Floats]:
        x = self.inputs.to_physical(u)
        waiting = [range(row, row + 1) for row in reversed(range(len(u)))] if self._solves_singly else [range(len(u))]
        while waiting:
            rows = waiting.pop()
            span = slice(rows.start, rows.stop)
            try:
                returned = self._call("g", self._g, u[span], x[span])
            except ModelError as error:
                if len(rows) > 1:
                    waiting += reversed(in_parts(rows))
                    x[span] = self.inputs.to_physical(u[span])  # g may have written to it
                    continue
                errors[offset + rows.start] = str(error)
                self._broken_check.note_failure(error, self._solve_median)
                yield np.full((1, 1), np.nan)
                continue
            values = self._checked(returned, u[span])
            if self._outage_watch is not None:
                self._outage_watch.note(u[span], values, self._has_value)
            if not np.isnan(values).any():
                self._broken_check.note_success()
                yield values
                continue
            missing = np.flatnonzero(np.isnan(values).any(axis=1))
            values[missing] = np.nan
            errors |= dict.fromkeys((offset + rows.start + missing).tolist(), "g returned NaN.")
            if len(missing) < len(rows):
                self._broken_check.note_success()
            else:
                self._broken_check.note_failure(self._nan_error(u[rows.start]), self._solve_median)
            yield values

    def _has_value(self, point: Floats) -> bool:
        try:
            return bool(np.isfinite(self._components(point[None])).all())
        except ModelError:
            return False

    def _solve_median(self) -> None:
        self._components(np.zeros((1, self.dim)))

    def _components(self, u: Floats) -> Floats:
        """The values of g, with a column for each component of a system."""
        values = self._checked(self._call("g", self._g, u, self.inputs.to_physical(u)), u)
        if np.isnan(values).any():
            raise self._nan_error(u[np.isnan(values).any(axis=1).argmax()])
        return values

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
        rows = self._call("gradient", self._gradient, u, self.inputs.to_physical(u))
        components = None if self._system is None else self._components(u)
        shape = (*((len(u),) if components is None else components.shape), self.inputs.width)
        if rows.shape != shape:
            each = "point" if components is None else "point and component"
            raise ModelError(f"gradient returned shape {rows.shape}. It must return a row per {each}, {shape}.")
        if self._system is not None and components is not None:
            rows = rows[np.arange(len(u)), self._system.deciding(components)]
        if self._on_nan == "raise" and np.isnan(rows).any():
            raise ModelError(
                f"gradient returned NaN at {self.inputs.show(u[np.isnan(rows).any(axis=1).argmax()])}. Fix it, or "
                "leave it out so that finite differences are used."
            )
        return self.inputs.pull_back(u, rows)

    def _call(self, name: str, function: LimitState, u: Floats, x: Floats) -> Floats:
        if fault := self.inputs.undefined(x):
            raise ModelError(fault)
        is_connected = self._is_connected and function is self._g
        takes_rows = self._vectorized or is_connected
        function = parallel.as_worker_calls(function)
        answers: list[Any] = []
        try:
            if not takes_rows:
                answers.extend(np.array(function(point)) for point in x)  # copies, as g may reuse one array
            returned = np.asarray(function(x) if takes_rows else answers)
        except (Exception, SystemExit) as error:
            if is_connected and isinstance(error, ModelError):
                raise
            is_known = len(answers) < len(u) and (not takes_rows or len(u) == 1)
            place = f"At {self.inputs.show(u[len(answers)])}, " if is_known else ""
            raise ModelError(f"{place}{name} raised {describe(error)}") from error
        if returned.dtype.kind not in "fiu":
            meaning = ", <= 0 for failure" if name == "g" else ""
            raise ModelError(f"{name} returned values of type {returned.dtype}. It must return real numbers{meaning}.")
        return returned.astype(float)
