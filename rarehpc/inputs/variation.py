"""Inputs of which one constant, mean or standard deviation is set by a further variable."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.errors import InputError
from rarehpc.inputs.conditional import Conditional
from rarehpc.inputs.inputs import Inputs, NamedInputs
from rarehpc.inputs.marginals import Marginal
from rarehpc.inputs.moments import moments_of, with_moments
from rarehpc.validation import unknown

_MOMENTS = ("mean", "std")
_DIGITS = 13  # so that a value comes back from its position as it was written


@dataclass(frozen=True)
class Variation:
    """The *position* runs from -1 at `low` to 1 at `high`: by equal factors if both are > 0, else by equal steps."""

    over: str
    low: float
    high: float

    def position(self, value: float) -> float:
        low, high = self.low, self.high
        if low == high or (low > 0 and value <= 0):
            return 0.0 if value == low else math.inf
        share = math.log(value / low) / math.log(high / low) if low > 0 else (value - low) / (high - low)
        return 2 * share - 1

    def value(self, position: float) -> float:
        low, high, share = self.low, self.high, (min(max(position, -1), 1) + 1) / 2
        value = low * (high / low) ** share if low > 0 else low + share * (high - low)
        size = value if low > 0 else max(-low, high, 1e-300)
        return round(float(value), _DIGITS - math.ceil(math.log10(size)))


class VariedInputs:
    """As NamedInputs, with the position as the last variable."""

    def __init__(self, base: Inputs, variation: Variation) -> None:
        self.variation = variation
        self._base, self._name, self._moment = _find(base, variation.over)
        self.dim, self.width, self.names, self.columns = base.dim + 1, base.width, base.names, base.columns
        self.steps, self.stepped = base.steps, base.stepped
        self.at = lru_cache(256)(self._at)
        for position in -1, 1:
            self.at(position)

    @property
    def own_value(self) -> float:
        """The one that the problem has by itself."""
        part = self._base.parts[self._name]
        return moments_of(part.distribution)[self._moment] if isinstance(part, Marginal) else float(part)  # type: ignore[arg-type]

    @property
    def changes_distributions(self) -> bool:
        """A constant does so only as a parameter of a conditional input."""
        parts = self._base.parts
        return isinstance(parts[self._name], Marginal) or any(isinstance(part, Conditional) for part in parts.values())

    def _at(self, position: float) -> NamedInputs:
        part, value = self._base.parts[self._name], self.variation.value(position)
        try:
            if not isinstance(part, Marginal):
                return self._base.with_input(self._name, value)
            moments = list(moments_of(part.distribution))
            moments[self._moment] = value
            return self._base.with_input(self._name, with_moments(part.distribution, *moments))
        except InputError as error:
            raise InputError(f"{self.variation.over} = {value:g} is not possible: {error}") from None

    def to_physical(self, u: Floats) -> Floats:
        x = np.empty((len(u), self.width))
        for inputs, rows in self._groups(u):
            x[rows] = inputs.to_physical(u[rows, :-1])
        return x

    def pull_back(self, u: Floats, derivatives: Floats) -> Floats:
        """With none by the position."""
        pulled = np.zeros(u.shape)
        for inputs, rows in self._groups(u):
            pulled[rows, :-1] = inputs.pull_back(u[rows, :-1], derivatives[rows])
        return pulled

    @property
    def can_rebase(self) -> bool:
        """Whether g is the same function at all positions, and only one independent input's density changes."""
        if not isinstance(self._base.parts[self._name], Marginal) or self._base.is_tied(self._name):
            return False
        first, last = (self._marginal(end).distribution.support() for end in (-1, 1))
        return bool(np.allclose(first, last, rtol=1e-12, atol=0))

    def rebased(self, u: Floats, position: float) -> tuple[Floats, Floats]:
        """The points that give the same physical values at another position, and that input's log density there."""
        variable, moved, values = self._base.variable_of(self._name), u[:, :-1].copy(), np.empty(len(u))
        for own in np.unique(u[:, -1]).tolist():
            values[u[:, -1] == own] = self._marginal(own)(u[u[:, -1] == own, variable])
        marginal = self._marginal(position)
        moved[:, variable] = np.nan_to_num(marginal.score(values))
        with np.errstate(all="ignore"):
            return moved, marginal.distribution.logpdf(values)

    def _marginal(self, position: float) -> Marginal:
        part = self.at(position).parts[self._name]
        assert isinstance(part, Marginal)
        return part

    def scores(self, u: Floats) -> dict[str, Floats]:
        return self._base.scores(u[:, :-1])

    def undefined(self, x: Floats) -> str | None:
        return self._base.undefined(x)

    def show(self, u: Floats) -> str:
        shown = self.at(float(u[-1])).show(u[:-1])
        if self._name == self.variation.over:
            return shown
        return f"{shown} (with {self.variation.over} = {self.variation.value(u[-1])!r})"

    def _groups(self, u: Floats) -> list[tuple[NamedInputs, np.ndarray]]:
        positions = np.clip(u[:, -1], -1, 1)
        return [(self.at(position), positions == position) for position in np.unique(positions).tolist()]


def _find(base: Inputs, over: str) -> tuple[NamedInputs, str, int]:
    if not isinstance(base, NamedInputs):
        raise InputError(
            f"over = {over!r} needs a Problem with named inputs. Give it inputs={{...}}, or leave out over."
        )
    choices = {name: (name, 0) for name, part in base.parts.items() if isinstance(part, float)}
    for name, part in base.parts.items():
        if isinstance(part, Marginal) and part.has_smooth_density:
            choices |= {f"{name}.{moment}": (name, number) for number, moment in enumerate(_MOMENTS)}
    if f"{over}.mean" in choices:
        raise InputError(f"over: {over} is random. Say what to vary: {over}.mean or {over}.std.")
    if over not in choices:
        raise InputError(
            f"over: {unknown('quantity', over, choices)} It must be a constant among the inputs, or "
            "the mean or std of a "
            "continuous one. To vary an option of a problem file, make it a constant input."
        )
    return base, *choices[over]
