"""How the logarithm of the inputs' joint density changes with the mean and the standard deviation of one input.

Its mean over the failures, times P, is the derivative of P (Rubinstein, "The score function approach for sensitivity
analysis of computer simulation models"). That fails where the density has an edge that moves.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.errors import InputError
from rarehpc.inputs.joint import Joint
from rarehpc.inputs.marginals import Marginal
from rarehpc.inputs.moments import moments_of, with_moments

_STEP = 1e-3  # of the standard deviation, or of the distance to a bound if that is less


@dataclass(frozen=True)
class _Changed:
    marginal: Marginal
    given_others: Callable[[Floats], Floats] | None  # the log density of its score, if it depends on other inputs


class Scores:
    """Of one input. Its correlations and its copula stay as they were given. Raises InputError if there are none."""

    def __init__(self, name: str, marginal: Marginal, variable: int, joint: Joint) -> None:
        if not marginal.has_smooth_density:
            raise InputError("it is discrete, or has an atom or a gap.")
        given, self._name, self.variable = marginal.distribution, name, variable
        mean, std = moments_of(given)
        to_bounds = np.abs(np.subtract(given.support(), mean))
        self._step = _STEP * float(min([std, *to_bounds[to_bounds > 0]]))
        self._pairs = []
        for along in np.eye(2):
            pair = [with_moments(given, *(mean, std) + sign * self._step * along) for sign in (1, -1)]
            if not all(_has_bounds_of(given, one, self._step) for one in pair):
                raise InputError("a bound of its range would move.")
            marginals = [Marginal(one, name) for one in pair]
            self._pairs.append([_Changed(one, joint.density_given_others(variable, one)) for one in marginals])

    def __call__(self, x: Floats, z: Floats) -> Floats:
        """At its values x and the normal scores z of all inputs: a row for the mean, and one for the deviation."""
        changes = [self._log_density(up, x, z) - self._log_density(down, x, z) for up, down in self._pairs]
        return np.array(changes) / (2 * self._step)

    def moves(self, inputs: Any, point: Floats) -> Floats:
        """The same two rows, for the standard normal variables of a point whose physical values stay."""
        changes = [[inputs.relocated(point, self._name, one.marginal) for one in pair] for pair in self._pairs]
        return np.array([up - down for up, down in changes]) / (2 * self._step)

    def _log_density(self, changed: _Changed, x: Floats, z: Floats) -> Floats:
        own = changed.marginal.distribution.logpdf(x)
        if changed.given_others is None:
            return own
        z = z.copy()
        z[:, self.variable] = changed.marginal.score(x)
        return own + z[:, self.variable] ** 2 / 2 + changed.given_others(z)


def _has_bounds_of(given: Any, other: Any, step: float) -> bool:
    return bool(np.allclose(other.support(), given.support(), rtol=1e-12, atol=1e-6 * step))
