"""A Python function that takes inputs by name and returns named outputs."""

import difflib
from collections.abc import Callable, Collection, Sequence
from typing import Any

from rarehpc.connectors.breakdown_reasons import report_reason
from rarehpc.connectors.connector import (
    NAN_VALUES,
    Columns,
    Connector,
    LimitState,
    Meaning,
    NamedSolve,
    check_breakdown_settings,
)
from rarehpc.connectors.parameters import NamedCall
from rarehpc.connectors.supervision.calls import SupervisedFunction, what_happened
from rarehpc.connectors.supervision.starting import CannotStart
from rarehpc.errors import InputError
from rarehpc.validation import unknown

_ALIKE = 0.85  # as difflib measures it; load1 and load2 are not


class Solver(Connector):
    """`function` gets the inputs that its parameters name, and returns a dict of numbers or arrays of a fixed shape.

    It takes one point or, with `vectorized=True`, arrays whose first axis is the points, and then returns such arrays.
    `gradient` takes inputs in the same way, and returns {output: {input: derivative}}; what it leaves out is 0.

    A solve has no value if it raises, crashes or takes more than `timeout` seconds, in each of 1 + `retries` tries.
    `on_error` says what that means: an error where it could change the estimate, a failure, a safe point, either
    ("bound"), or nothing about the outcome ("missing").
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        vectorized: bool = False,
        timeout: float | None = None,
        retries: int = 0,
        on_error: Meaning = "raise",
        gradient: Callable[..., Any] | None = None,
    ) -> None:
        if not callable(function):
            raise InputError(f"A Solver needs a function of the inputs, not {function!r}.")
        if not isinstance(vectorized, bool):
            raise InputError(f"vectorized = {vectorized!r} is not allowed. Use True or False.")
        if not (gradient is None or callable(gradient)):
            raise InputError(f"gradient must be a function of the inputs, not {gradient!r}.")
        check_breakdown_settings(timeout, retries, on_error)
        self.function, self.vectorized, self.gradient = function, vectorized, gradient
        self._timeout, self._retries, self._on_error = timeout, retries, on_error
        self.bounds_failed_solves = on_error == "bound"

    def __repr__(self) -> str:
        return f"Solver({getattr(self.function, '__name__', self.function)})"

    def outline(self) -> list[Any]:
        return [self.function]

    def definition(self, inputs: Sequence[str]) -> dict[str, Any]:
        return {"its function": self.function}

    def connect(self, columns: Columns) -> LimitState:
        raise InputError(
            'A Solver gives outputs, and the Problem has no limits on them. Add some, as in limits={"strength": '
            '"capacity - stress"}; a limit fails where it is <= 0.'
        )

    def connect_named(self, columns: Columns, in_limits: Collection[str]) -> NamedSolve:
        call = NamedCall(self.function, columns, "the solver")
        for name in call.names:
            if name not in columns:
                raise InputError(
                    f"The solver takes the {unknown('input', name, columns)} Name each parameter after an input, or "
                    "give it a default."
                )
        if not call.names:
            raise InputError(f"No input reaches the solver. Name its parameters after some of: {', '.join(columns)}.")
        _check_defaults(call, [name for name in columns if name not in (*call.names, *in_limits)])
        supervised = SupervisedFunction(call, self._timeout, is_plain=False)
        return NamedSolve(call.names, lambda inputs: self._solve(supervised, inputs), self.vectorized)

    def _solve(self, call: SupervisedFunction, inputs: dict[str, Any]) -> Any:
        try:
            return call(inputs)
        except (Exception, SystemExit) as error:
            has_other_points = self.vectorized and len(next(iter(inputs.values()))) > 1
            if self._on_error in ("raise", "missing") or has_other_points or isinstance(error, CannotStart):
                raise
            report_reason(f"The solver {what_happened(error)}")
            return NAN_VALUES[self._on_error]


def _check_defaults(call: NamedCall, unused_inputs: list[str]) -> None:
    """A misspelt input would have no effect, and its parameter would silently keep its default."""
    parameters = {name.lower(): name for name in call.defaults}
    for name in (name for name in unused_inputs if name not in call.defaults):
        for alike in difflib.get_close_matches(name.lower(), parameters, n=1, cutoff=_ALIKE):
            raise InputError(
                f"Neither the solver nor a limit uses the input {name}, and the solver's parameter {parameters[alike]} "
                "keeps its default. Spell them alike if they are one; otherwise rename the input."
            )


class NoSolver(Connector):
    """Stands in a problem whose limits are in the inputs alone."""

    def outline(self) -> list[Any]:
        return []

    def connect(self, columns: Columns) -> LimitState:
        raise InputError("Give the Problem limits.")

    def connect_named(self, columns: Columns, in_limits: Collection[str]) -> NamedSolve:
        return NamedSolve((), lambda _: {}, vectorized=True)
