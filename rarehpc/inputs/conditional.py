"""An input whose parameters depend on the values of earlier inputs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from rarehpc.arrays import Floats
from rarehpc.errors import InputError, describe
from rarehpc.inputs.marginals import closed_form, score_of
from rarehpc.inputs.tails import LAST_SCORE

Columns = Mapping[str, int | slice]
OfRows = Callable[[Floats], Any]
Translate = Callable[[str, Columns], OfRows]  # a formula into a function of rows of physical inputs
_SAFE_SCORE = 8.0  # up to here, even a quantile function that rounds 1 - p is finite


@dataclass(frozen=True)
class Conditional:
    """What `rarehpc.distribution` returns if a parameter is a formula or a function.

    `freeze` makes a distribution from numbers, or from arrays with NaN for a row whose parameters are not allowed.
    """

    name: str
    parameters: Mapping[str, Any]
    freeze: Callable[[dict[str, Any]], Any]


class ConditionalPart:
    """A conditional input in its place among the others. It is NaN where its parameters are not allowed."""

    def __init__(self, given: Conditional, name: str, earlier: Columns, translate: Translate, medians: Floats) -> None:
        self._given, self._name = given, name
        self._parameters: dict[str, OfRows] = {}
        for key, value in given.parameters.items():
            try:
                if isinstance(value, str):
                    self._parameters[key] = translate(value, earlier)
                elif callable(value):
                    self._parameters[key] = _by_names(value, earlier)
            except InputError as error:
                raise InputError(f"The {key} of {name}: {error} It may use only inputs listed before {name}.") from None
        if fault := self.fault(medians[0]):
            raise InputError(f"With the earlier inputs at their medians, {fault}")
        self.is_discrete = not hasattr(self._distribution(medians), "logpdf")

    def __call__(self, z: Floats, x: Floats) -> Floats:
        """Its values for the scores `z`, given the rows `x` in which the earlier inputs are filled in."""
        with np.errstate(all="ignore"):
            distribution = self._distribution(x)
            values = _quantile(distribution, z, LAST_SCORE)
            if not np.isfinite(values).all():
                values = np.where(np.isfinite(values), values, _quantile(distribution, z, _SAFE_SCORE))
        return values

    def score(self, values: Floats, x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return score_of(self._distribution(x), values, self.is_discrete)

    def support(self, x: Floats) -> Any:
        with np.errstate(all="ignore"):
            return self._distribution(x).support()

    def fault(self, point: Floats) -> str | None:
        """Why it has no distribution at one row of physical inputs, if it has none."""
        try:
            with np.errstate(all="ignore"):
                numbers = {key: float(value[0]) for key, value in self._values(point[None]).items()}
                if not np.isnan(self._given.freeze({**self._given.parameters, **numbers}).ppf(0.5)):
                    return None
        except InputError as error:
            return f"{self._name} has no distribution: {error}"
        except Exception as error:
            return f"a parameter of {self._name} raised {describe(error)}. It may use only inputs listed before it."
        return f"{self._name} has no distribution: {numbers} is outside the range of its parameters."

    def _values(self, x: Floats) -> dict[str, Floats]:
        return {key: np.broadcast_to(np.asarray(of(x), float), len(x)) for key, of in self._parameters.items()}

    def _distribution(self, x: Floats) -> Any:
        return self._given.freeze({**self._given.parameters, **self._values(x)})


def _by_names(function: Callable[[dict[str, Floats]], Any], columns: Columns) -> OfRows:
    return lambda x: function({name: x[:, column].copy() for name, column in columns.items()})


def _quantile(distribution: Any, z: Floats, last_score: float) -> Floats:
    if (form := closed_form(distribution)) is not None:
        return np.where(np.isnan(distribution.support()[0]), np.nan, form(z))
    beyond = ndtr(-np.minimum(np.abs(z), last_score))
    return np.where(z > 0, distribution.isf(beyond), distribution.ppf(beyond))
