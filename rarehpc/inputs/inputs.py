"""The map from a standard normal vector to the named physical inputs that g sees."""

import copy
import math
from collections.abc import Mapping
from functools import cached_property
from itertools import accumulate
from numbers import Real
from typing import Any

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.errors import InputError
from rarehpc.inputs.conditional import Conditional, ConditionalPart, Translate
from rarehpc.inputs.joint import Joining, Joint
from rarehpc.inputs.marginals import Marginal
from rarehpc.inputs.random_field import RandomField
from rarehpc.inputs.scores import Scores
from rarehpc.inputs.steps import Steps
from rarehpc.validation import unknown

_SHOWN_INPUTS = 20
_SAME_CONSTANT = 1e-5  # tables often hold six digits
_STEP = 1e-5
_Part = float | Marginal | Conditional | RandomField


class StandardInputs:
    """No transform: g sees u itself."""

    def __init__(self, dim: int) -> None:
        self.dim = self.width = dim
        self.steps: dict[int, Steps] = {}
        self.stepped: tuple[str, ...] = ()

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(f"u{index}" for index in range(self.dim))

    @cached_property
    def columns(self) -> dict[str, int | slice]:
        return {name: index for index, name in enumerate(self.names)}

    def to_physical(self, u: Floats) -> Floats:
        return u.copy()  # g may write to its argument

    def to_standard(self, x: Floats) -> Floats:
        return np.where(np.isfinite(x), x, np.nan)

    def undefined(self, x: Floats) -> str | None:
        return None

    def scores(self, u: Floats) -> dict[str, Floats]:
        return {name: u[:, index : index + 1] for index, name in enumerate(self.names)}

    def pull_back(self, u: Floats, derivatives: Floats) -> Floats:
        return derivatives

    def show(self, u: Floats) -> str:
        return f"u = {_shown(u, _SHOWN_INPUTS)}"


class NamedInputs:
    """Distributions, constants and fields in the user's order. Columns that u lacks count as zeros."""

    def __init__(self, inputs: Mapping[str, Any], joining: Joining, translate: Translate) -> None:
        if not isinstance(inputs, Mapping) or not all(isinstance(name, str) and name for name in inputs):
            raise InputError('inputs must map names to distributions, as in {"load": scipy.stats.norm(2, 0.3)}.')
        self._translate, self.joining = translate, joining
        self._scores: dict[str, Scores | str] = {}
        self._arrange({name: _part(name, given) for name, given in inputs.items()})
        if self.dim == 0:
            raise InputError("No input is random. Give at least one of them a distribution.")
        marginals = {name: part for name, part in self.parts.items() if isinstance(part, Marginal)}
        self._joint = Joint(marginals, {name: self._variables[name].start for name in marginals}, joining)

    @cached_property
    def stepped(self) -> tuple[str, ...]:
        """The inputs that have states."""
        return tuple(
            name
            for name, part in self.parts.items()
            if (isinstance(part, Marginal) and part.steps)
            or (name in self._conditional and self._conditional[name].is_discrete)
        )

    @cached_property
    def steps(self) -> dict[int, Steps]:
        """Of those among them that depend on their own variable alone, by that variable."""
        return {
            variable: part.steps
            for name, part in self.parts.items()
            if isinstance(part, Marginal) and part.steps
            if (variable := self._variables[name].start) not in self._joint.tied
        }

    def replacing(self, inputs: Mapping[str, Any]) -> "NamedInputs":
        """The same variables, with some constants changed or fields taken at other points."""
        parts = dict(self.parts)
        for name, given in inputs.items():
            if name not in parts:
                raise InputError(f"A level's inputs: {unknown('input', name, parts)}")
            new = _part(name, given)
            if (
                isinstance(new, Marginal | Conditional)
                or type(new) is not type(parts[name])
                or _terms(new) != _terms(parts[name])
            ):
                raise InputError(
                    f"A level cannot replace {name} by {given!r}. It can give a constant another value, or a field "
                    "other points with field.at(points)."
                )
            parts[name] = new
        replaced = copy.copy(self)
        replaced._arrange(parts)
        return replaced

    def variable_of(self, name: str) -> int:
        return self._variables[name].start

    def is_tied(self, name: str) -> bool:
        """To others, by a correlation or a copula."""
        return self.variable_of(name) in self._joint.linked

    def with_input(self, name: str, given: Any) -> "NamedInputs":
        """With another constant or distribution in the place of one."""
        if isinstance(given, float):
            return self.replacing({name: given})
        return NamedInputs(self.parts | {name: given}, self.joining, self._translate)

    def without_dependence(self) -> "NamedInputs":
        return NamedInputs(self.parts, Joining(None, None, None), self._translate)

    def support(self, name: str, x: Floats) -> tuple[Any, Any]:
        """The bounds of a distribution. Those of a conditional one depend on the rows of physical inputs."""
        part = self.parts[name]
        low, high = part.distribution.support() if isinstance(part, Marginal) else self._conditional[name].support(x)
        return low, high

    def relocated(self, u: Floats, name: str, marginal: Marginal) -> Floats:
        """The point that keeps the physical values of `u` once that input has another distribution."""
        z, variable = self._all_scores(u[None]), self._variables[name].start
        z[:, variable] = marginal.score(self.to_physical(u[None])[:, self._values[name].start])
        (self.with_input(name, marginal) if self.is_tied(name) else self)._joint.separate(z)
        return z[0]

    def density_scores(self, name: str) -> Scores:
        """Raises InputError, with the rest of a sentence on why, if that input has none."""
        part = self.parts[name]
        if not isinstance(part, Marginal):
            raise InputError(f"it is {'a random field' if isinstance(part, RandomField) else 'conditional on others'}.")
        if name not in self._scores:
            try:
                self._scores[name] = Scores(name, part, self._variables[name].start, self._joint)
            except InputError as reason:
                self._scores[name] = str(reason)
        if isinstance(found := self._scores[name], str):
            raise InputError(found)
        return found

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_scores": {}}

    def to_physical(self, u: Floats) -> Floats:
        z = self._all_scores(u)
        x = np.empty((len(u), self.width))
        for name in self.parts:
            self._fill(name, z, x)
        return x

    def undefined(self, x: Floats) -> str | None:
        """Why some row of physical inputs has no value, if one has none."""
        for name, part in self._conditional.items():
            for point in x[np.isnan(x[:, self._values[name].start])][:1]:
                return f"At {self._shown_values(point)}, {part.fault(point) or f'{name} has no value.'}"
        return None

    def to_standard(self, x: Floats) -> Floats:
        z = np.empty((len(x), self.dim))
        is_possible = np.ones(len(x), bool)
        for name, part in self.parts.items():
            values = x[:, self._values[name]]
            if isinstance(part, RandomField):
                if not np.allclose(values, part(np.zeros((1, part.terms))), rtol=1e-12, atol=0):
                    raise InputError(
                        f"{name} is a random field, whose values do not say which standard normal variables are "
                        "behind them. Give its terms."
                    )
                z[:, self._variables[name]] = 0
            elif isinstance(part, float):
                is_possible &= np.isclose(values[:, 0], part, rtol=_SAME_CONSTANT, atol=0)
            elif isinstance(part, Marginal):
                z[:, self._variables[name]] = part.score(values)
            else:
                z[:, self._variables[name].start] = self._conditional[name].score(values[:, 0], x)
        is_possible &= np.isfinite(z).all(axis=1)
        z[~is_possible] = 0
        self._joint.separate(z)
        z[~is_possible] = np.nan
        return z

    def scores(self, u: Floats) -> dict[str, Floats]:
        z = self._all_scores(u)
        return {name: z[:, span] for name, span in self._variables.items() if span.stop > span.start}

    def pull_back(self, u: Floats, derivatives: Floats) -> Floats:
        """The chain rule: derivatives with respect to u, from those with respect to the physical inputs."""
        if self._conditional or not self._joint.is_linear:
            return self._pull_back_numerically(u, derivatives)
        z = self._all_scores(u)
        pulled = np.empty_like(z)
        for name, part in self.parts.items():
            span, outer = self._variables[name], derivatives[:, self._values[name]]
            if isinstance(part, Marginal):
                pulled[:, span] = outer * part.slope(z[:, span])
            elif isinstance(part, RandomField):
                pulled[:, span] = part.pull_back(z[:, span], outer)
        self._joint.pull_back(pulled)
        return pulled[:, : u.shape[1]]

    def show(self, u: Floats) -> str:
        return self._shown_values(self.to_physical(u[None])[0])

    def _shown_values(self, x: Floats) -> str:
        shown = [f"{name} = {_shown(x[column], 6)}" for name, column in self.columns.items()]
        return ", ".join([*shown[:_SHOWN_INPUTS], "..."] if len(shown) > _SHOWN_INPUTS else shown)

    def _fill(self, name: str, z: Floats, x: Floats) -> None:
        part, scores = self.parts[name], z[:, self._variables[name]]
        if isinstance(part, Conditional):
            x[:, self._values[name].start] = self._conditional[name](scores[:, 0], x)
        else:
            x[:, self._values[name]] = part if isinstance(part, float) else part(scores)

    def _pull_back_numerically(self, u: Floats, derivatives: Floats) -> Floats:
        """By central differences of the transform, which cost no solve."""
        pulled = np.empty(u.shape)
        for variable in range(u.shape[1]):
            step = _STEP * (np.arange(u.shape[1]) == variable)
            pulled[:, variable] = np.vecdot(derivatives, self.to_physical(u + step) - self.to_physical(u - step))
        return pulled / (2 * _STEP)

    def _place_conditionals(self) -> None:
        self._conditional: dict[str, ConditionalPart] = {}
        if not any(isinstance(part, Conditional) for part in self.parts.values()):
            return
        z, medians = np.zeros((1, self.dim)), np.zeros((1, self.width))
        earlier: dict[str, int | slice] = {}
        for name, part in self.parts.items():
            if isinstance(part, Conditional):
                self._conditional[name] = ConditionalPart(part, name, dict(earlier), self._translate, medians)
            self._fill(name, z, medians)
            earlier[name] = self.columns[name]

    def _arrange(self, parts: dict[str, _Part]) -> None:
        fields = {name: len(part) for name, part in parts.items() if isinstance(part, RandomField)}
        self.parts = parts
        self._variables = _spans({name: _terms(part) for name, part in parts.items()})
        self._values = _spans({name: fields.get(name, 1) for name in parts})
        self.columns = {name: span if name in fields else span.start for name, span in self._values.items()}
        self.names = tuple(
            column
            for name in parts
            for column in ([f"{name}[{index}]" for index in range(fields[name])] if name in fields else [name])
        )
        self.dim, self.width = sum(map(_terms, parts.values())), len(self.names)
        self._place_conditionals()

    def _all_scores(self, u: Floats) -> Floats:
        z = np.zeros((len(u), self.dim))
        z[:, : u.shape[1]] = u
        self._joint.join(z)
        return z


Inputs = StandardInputs | NamedInputs


def _part(name: str, given: Any) -> _Part:
    if isinstance(given, RandomField | Conditional | Marginal):
        return given
    if not isinstance(given, Real):
        return Marginal(given, f"The input {name}")
    if not math.isfinite(given):
        raise InputError(f"The input {name} is {given}. A constant must be a finite number.")
    return float(given)


def _terms(part: _Part) -> int:
    return part.terms if isinstance(part, RandomField) else int(not isinstance(part, float))


def _spans(sizes: dict[str, int]) -> dict[str, slice]:
    return {name: slice(end - sizes[name], end) for name, end in zip(sizes, accumulate(sizes.values()), strict=True)}


def _shown(values: Any, most: int) -> str:
    if np.ndim(values) == 0:
        return repr(float(values))
    return np.array2string(values, separator=", ", threshold=most, max_line_width=999, floatmode="unique")
