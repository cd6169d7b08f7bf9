"""The gradient of a limit, by the chain rule from a solver's derivatives {output: {input: derivative}}."""

import math
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.connectors.parameters import NamedCall
from rarehpc.errors import DefinitionError, InputError
from rarehpc.inputs.inputs import Inputs
from rarehpc.model.limits import Limits
from rarehpc.model.outputs import Outputs, stack_outputs
from rarehpc.validation import unknown

_STEP = 1e-5  # of an input's spread
_SPREAD_POINTS = 16
_KEPT_NUMBERS = 2**21


class NamedGradient:
    """The limits are cheap, so they are differenced along the solver's tangents."""

    def __init__(self, function: Callable[..., Any], limits: Limits, inputs: Inputs, vectorized: bool) -> None:
        self.call = NamedCall(function, limits.solver_inputs, "gradient")
        for name in self.call.names:
            if name not in limits.solver_inputs:
                raise InputError(f"gradient takes the {unknown('input of the solver', name, limits.solver_inputs)}")
        self._limits, self._vectorized = limits, vectorized
        self._columns = inputs.columns
        self._recent: OrderedDict[bytes, Outputs] = OrderedDict()
        x = inputs.to_physical(np.random.default_rng(0).standard_normal((_SPREAD_POINTS, inputs.dim)))
        self._steps = _STEP * np.nan_to_num(np.fmax.reduce(x) - np.fmin.reduce(x))

    def note(self, x: Floats, outputs: Outputs) -> None:
        """The chain rule needs the outputs, and a gradient is mostly asked for where g just was."""
        room = _KEPT_NUMBERS // (x.shape[1] + sum(values[0].size for values in outputs.values()) + 100)
        if not outputs.keys() >= set(self._limits.outputs):
            return
        for point in range(len(x))[-room - 1 :]:
            self._recent[x[point].tobytes()] = {name: outputs[name][point] for name in self._limits.outputs}
        while len(self._recent) > room + 1:
            self._recent.popitem(last=False)

    def recent_outputs(self, x: Floats) -> Outputs | None:
        found = [self._recent.get(row.tobytes(), {}) for row in x]
        return stack_outputs([{name: at[name][None] for name in at} for at in found]) if all(found) else None

    def rows(self, answers: list[Any], x: Floats, outputs: Outputs, deciding: Indices) -> Floats:
        """At each point, the derivatives of its `deciding` limit by the physical inputs; 0 for constants."""
        per_answer = len(x) if self._vectorized else 1
        derivatives = [self._checked(answer, outputs, per_answer) for answer in answers]
        rows = np.zeros(x.shape)
        for point, number in enumerate(deciding):
            answer, place = divmod(point, per_answer)
            limit = self._limits.names[number]
            values = {
                name: x[point, self._columns[name]] if name in self._columns else outputs[name][point]
                for name in self._limits.uses(limit)
            }
            for name, span in self._columns.items():
                slopes = {output: one[place] for output, one in derivatives[answer][name].items() if output in values}
                if slopes or name in values:
                    rows[point, span] = self._by_input(limit, values, name, slopes)
        return rows

    def _by_input(self, limit: str, values: dict[str, Any], name: str, slopes: Outputs) -> Any:
        """`slopes` are those of the outputs, with a last axis for the input's columns."""
        steps = np.atleast_1d(self._steps[self._columns[name]])
        moves = {output: slope * steps for output, slope in slopes.items()}
        if name in values:
            moves[name] = np.diag(steps).reshape(*np.shape(values[name]), len(steps))
        moved = {}
        for used, value in values.items():
            move = moves.get(used, np.zeros(len(steps)))
            moved[used] = np.asarray(value)[..., None] + np.concatenate([move, -move], axis=-1)
        above, below = np.split(self._limits.elements_of(limit, moved, 2 * len(steps)).min(axis=1), 2)
        return np.squeeze((above - below) / np.where(steps > 0, 2 * steps, np.inf))

    def _checked(self, answer: Any, outputs: Outputs, count: int) -> dict[str, Outputs]:
        """By input and output, with the axes of the points, of the output, and of the input's columns."""
        if not (isinstance(answer, Mapping) and all(isinstance(one, Mapping) for one in answer.values())):
            raise DefinitionError(f"gradient returned {answer!r:.100}, not {{output: {{input: derivative}}}}.")
        found: dict[str, Outputs] = {name: {} for name in self._columns}
        for output in self._limits.outputs:
            if output not in answer:
                raise DefinitionError(
                    f"gradient has no derivatives of {output}, only of {', '.join(map(str, answer)) or 'nothing'}. "
                    "Give those of each output that the limits use."
                )
            for name, derivative in answer[output].items():
                if name not in self._limits.solver_inputs:
                    wrong = unknown("input of the solver", name, self._limits.solver_inputs)
                    raise DefinitionError(f"gradient gives a derivative by the {wrong}")
                found[name][output] = self._shaped(derivative, output, name, outputs[output].shape[1:], count)
        return found

    def _shaped(self, derivative: Any, output: str, name: str, of_output: tuple[int, ...], count: int) -> Floats:
        span = self._columns[name]
        of_input = (span.stop - span.start,) if isinstance(span, slice) else ()
        shape = (*[count] * self._vectorized, *of_output, *of_input)
        values = np.asarray(derivative)
        if values.dtype.kind not in "fiu" or values.shape not in ((), shape):
            raise DefinitionError(
                f"gradient gives {derivative!r:.100} as the derivative of {output} by {name}. Give one number, or an "
                f"array of shape {shape}."
            )
        return np.broadcast_to(values, shape).reshape(count, *of_output, math.prod(of_input))
