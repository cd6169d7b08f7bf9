"""Calling one level's g and gradient, and checking what they return."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from rarehpc import parallel
from rarehpc.arrays import Floats, Indices
from rarehpc.connectors.breakdown_reasons import collecting_reasons, report_reason
from rarehpc.connectors.connector import NAN_VALUES, Connector, LimitState, advice_on_breakdown
from rarehpc.connectors.solver import Solver
from rarehpc.connectors.supervision.calls import SupervisedFunction, what_happened
from rarehpc.connectors.supervision.process import Died
from rarehpc.connectors.supervision.supervisor import logged, outside_a_run
from rarehpc.errors import DefinitionError, InputError, ModelError, describe
from rarehpc.inputs.inputs import Inputs
from rarehpc.model.attempts import Attempt, BrokenModelCheck, OutageWatch, in_parts, without_warnings
from rarehpc.model.named_model import NamedModel
from rarehpc.model.outputs import stack_outputs
from rarehpc.model.retries import Computed, retried
from rarehpc.model.system import System, stack_components

_NUMBERS_PER_CALL = 2**23  # a field turns a few variables into many values
_FIRST_SOLVES = 3  # without outputs, after which a solver must show that it can give any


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
        timeout: float | None = None,
        retries: int = 0,
    ) -> None:
        """With `named`, g is its solver."""
        self.inputs, self.dim, self.named = inputs, dim, named
        self._is_connected = isinstance(g, Connector)
        if named is not None:
            self._g: LimitState = named.solve
            vectorized = self._takes_rows = named.vectorized
            gradient = None if named.gradient is None else named.differentiate
        else:
            self._g = g.connect(inputs.columns) if isinstance(g, Connector) else SupervisedFunction(g, timeout, True)
            self._takes_rows = vectorized or self._is_connected
        timeout = g._timeout if isinstance(g, Solver) else timeout
        self._gradient = gradient and SupervisedFunction(gradient, timeout, is_plain=named is None)
        self._system, self._vectorized, self._on_nan = system, vectorized, on_nan
        self._retries = max(retries, g._retries) if isinstance(g, Connector) else retries
        self.solves_singly = not self._takes_rows or (isinstance(g, Connector) and g.is_external)
        self._broken_check, self._first_solves = BrokenModelCheck(), 0
        self.meanings = {"on_nan": on_nan, "on_error": g._on_error if isinstance(g, Connector) else "raise"}
        # A g that has no value at the medians may well be safe there, or have failed, but it cannot be bounded.
        must_solve = np.zeros(dim) if "bound" in self.meanings.values() else None
        self._outage_watch = None if set(self.meanings.values()) == {"raise"} else OutageWatch(must_solve)
        self.bounds_failed_solves = on_nan == "bound" or (isinstance(g, Connector) and g.bounds_failed_solves)

    @property
    def has_gradient(self) -> bool:
        return self._gradient is not None

    @outside_a_run()
    def values(self, u: Floats) -> Floats:
        return self._in_blocks(self._values, u) if len(u) else np.empty(0)

    @outside_a_run()
    def components(self, u: Floats) -> Floats:
        return stack_components([self._components(block) for block in self._blocks(u)]) if len(u) else np.empty((0, 1))

    @outside_a_run()
    def solve(self, u: Floats) -> Attempt:
        """As `attempt`, but a solve without a value raises."""
        return _joined([self._solved_in_turn(block) for block in self._blocks(u)], {})

    @outside_a_run()
    def attempt(self, u: Floats) -> Attempt:
        parts: list[Computed] = []
        errors: dict[int, str] = {}
        start = 0
        with without_warnings():
            for block in self._blocks(u):
                parts += self._attempt_block(block, start, errors)
                start += len(block)
        return _joined(parts, errors)

    @outside_a_run()
    def gradients(self, u: Floats) -> Floats:
        return self._in_blocks(self._retried_gradients, u) if len(u) else np.empty(u.shape)

    def _in_blocks(self, compute: Callable[[Floats], Floats], u: Floats) -> Floats:
        blocks = self._blocks(u)
        return compute(u) if len(blocks) == 1 else np.concatenate([compute(block) for block in blocks])

    def _blocks(self, u: Floats) -> list[Floats]:
        rows = max(1, _NUMBERS_PER_CALL // max(self.inputs.width, 1))
        if self._retries and self.solves_singly:  # so that a second try is of one point alone
            rows = 1
        return [u[start : start + rows] for start in range(0, len(u), rows)]

    def _values(self, u: Floats) -> Floats:
        components = self._components(u)
        return components[:, 0] if self._system is None else self._system.values(components)

    def _attempt_block(self, u: Floats, offset: int, errors: dict[int, str]) -> Iterator[Computed]:
        x = self.inputs.to_physical(u)
        waiting = [range(row, row + 1) for row in reversed(range(len(u)))] if self.solves_singly else [range(len(u))]
        while waiting:
            rows = waiting.pop()
            span = slice(rows.start, rows.stop)
            outcome = self._try(u[span], x[span])
            if isinstance(outcome, ModelError) and len(rows) > 1:
                waiting += reversed(in_parts(rows))
                x[span] = self.inputs.to_physical(u[span])  # g may have written to it
                continue
            if isinstance(outcome := self._retried(outcome, u[span]), ModelError):
                errors |= dict.fromkeys(range(offset + rows.start, offset + rows.stop), str(outcome))
                self._broken_check.note_failure(outcome, self._solve_median)
                yield np.full((len(rows), 1), np.nan), {}
                continue
            values, outputs = outcome
            self._check_that_it_can_solve(len(rows))
            if self._outage_watch is not None:
                self._outage_watch.note(u[span], values, self._has_value)
            if not np.isnan(values).any():
                self._broken_check.note_success()
                yield values, outputs
                continue
            missing = np.flatnonzero(np.isnan(values).any(axis=1))
            causes = {row: self._what_is_nan(values[row]) for row in missing.tolist()}
            values[missing] = np.nan
            errors |= {offset + rows.start + row: f"{cause}." for row, cause in causes.items()}
            if len(missing) < len(rows):
                self._broken_check.note_success()
            else:
                self._broken_check.note_failure(self._nan_error(causes[0], u[rows.start]), self._solve_median)
            yield values, outputs

    def _check_that_it_can_solve(self, solves: int) -> None:
        """A wrong name in a solver or a pattern breaks every solve, and on_error would make an answer of that."""
        if self.named is None or self.named.has_given_outputs or self._first_solves >= _FIRST_SOLVES:
            return
        self._first_solves += solves
        if self._first_solves < _FIRST_SOLVES or self.meanings["on_error"] == "raise":
            return
        usual = np.random.default_rng(0).standard_normal((3, self.dim)) * [[0], [1], [1]]
        with collecting_reasons() as reasons:
            if any(map(self._has_value, usual)) or not reasons:
                return
        self._first_solves = 0
        raise ModelError(
            f"{reasons[0].rstrip('.')}. No solve has given outputs, not even at the inputs' medians, so on_error "
            "does not apply. Fix the cause; or, if that is a result, return NaN or a value for it."
        )

    def _has_value(self, point: Floats) -> bool:
        try:
            return bool(np.isfinite(self._components(point[None])).all())
        except ModelError:
            return False

    def _solved_in_turn(self, u: Floats) -> Computed:
        """A solver's first answer shows a wrong name, and what stands in for a breakdown does so for single points."""
        if len(u) == 1:
            return self._solved(u)
        if self.named is None or self.named.vectorized:
            try:
                return self._solved(u)
            except ModelError as error:
                has_on_error = self.named is not None and self.meanings["on_error"] != "raise"
                if not (has_on_error or self._is_like_nan(error)):
                    raise
        joined = _joined([self._solved(point[None]) for point in u], {})
        return joined.components, joined.outputs

    def _solve_median(self) -> None:
        """Where values may be missing anywhere, another usual point will do."""
        usual = np.random.default_rng(0).standard_normal((3, self.dim))
        if "missing" in self.meanings.values() and any(map(self._has_value, usual)):
            return
        self._components(np.zeros((1, self.dim)))

    def _components(self, u: Floats) -> Floats:
        """The values of g, with a column for each component of a system."""
        return self._solved_in_turn(u)[0]

    def _solved(self, u: Floats) -> Computed:
        if isinstance(outcome := self._retried(self._try(u, self.inputs.to_physical(u)), u), ModelError):
            raise outcome
        values, outputs = outcome
        if np.isnan(values).any():
            row = np.isnan(values).any(axis=1).argmax()
            raise self._nan_error(self._what_is_nan(values[row]), u[row])
        return values, outputs

    def _try(self, u: Floats, x: Floats) -> Computed | ModelError:
        """Returns the error of a solve that broke down."""
        try:
            returned = self._call_model(u, x)
        except ModelError as error:
            if len(u) > 1 or not self._is_like_nan(error):
                return error
            report_reason(str(error))
            returned = np.full(1, np.nan)
        return self._read(returned, u, x)

    def _is_like_nan(self, error: ModelError) -> bool:
        """A plain g has no on_error, so on_nan also puts its value in the place of a crash or a time-out."""
        return isinstance(error.__cause__, Died) and not self._is_connected and math.isinf(NAN_VALUES[self._on_nan])

    def _retried(self, first: Computed | ModelError, u: Floats) -> Computed | ModelError:
        return retried(first, lambda rows: self._try(u[rows], self.inputs.to_physical(u[rows])), len(u), self._retries)

    def _read(self, returned: Any, u: Floats, x: Floats) -> Computed:
        """An error in here is a mistake in the model's definition, and no solve without a value."""
        values, outputs = (returned, {}) if self.named is None else self.named.read(returned, x)
        return self._checked(values, u), outputs

    def _what_is_nan(self, components: Floats) -> str:
        if self.named is None:
            return "g returned NaN"
        names = [name for name, value in zip(self.named.limits.names, components, strict=True) if np.isnan(value)]
        return f"The limit {names[0]} is NaN" if len(names) == 1 else f"The limits {', '.join(names)} are NaN"

    def _nan_error(self, cause: str, point: Floats) -> ModelError:
        return ModelError(f"{cause} at {self.inputs.show(point)}. {advice_on_breakdown('on_nan')}")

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

    def _retried_gradients(self, u: Floats) -> Floats:
        def try_at(rows: Indices | slice) -> Computed | ModelError:
            try:
                return self._gradients(u[rows]), {}
            except ModelError as error:
                return error

        if isinstance(outcome := retried(try_at(slice(None)), try_at, len(u), self._retries), ModelError):
            raise outcome
        return outcome[0]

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
            with logged(lambda: self.inputs.show(u[0]) if len(u) == 1 else f"{len(u):,} points"):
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
            setting = "on_error" if is_connected else "on_nan"
            needs_advice = isinstance(error, Died) and self.meanings[setting] == "raise"
            advice = f" {advice_on_breakdown(setting)}" if needs_advice else ""
            raise ModelError(f"{place}{name} {what_happened(error)}{advice}") from error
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


def _joined(parts: list[Computed], errors: dict[int, str]) -> Attempt:
    if len(parts) == 1:
        return Attempt(parts[0][0], errors, parts[0][1])
    components = [part[0] for part in parts]
    outputs = stack_outputs([part[1] for part in parts], list(map(len, components)))
    return Attempt(stack_components(components or [np.empty((0, 1))]), errors, outputs)
