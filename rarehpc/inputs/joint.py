"""The map from independent normal variables to the scores of inputs that depend on each other."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.errors import InputError
from rarehpc.inputs.copulas import copula_groups
from rarehpc.inputs.marginals import Marginal
from rarehpc.inputs.nataf import Correlations, score_factor
from rarehpc.inputs.vines import Dependence

_STEP = 1e-3


@dataclass(frozen=True)
class Joining:
    """As the user gave them."""

    correlation: Any
    rank_correlation: Any
    copula: Any


class Joint:
    """Works in place, on rows with all variables. `tied` are those whose score depends on other variables."""

    def __init__(self, marginals: Mapping[str, Marginal], variables: Mapping[str, int], given: Joining) -> None:
        self._marginals, self._given, self._variables = marginals, given, list(variables.values())
        self._factor: Floats | None = None
        self.tied: set[int] = set()
        correlated: set[str] = set()
        if given.correlation is not None or given.rank_correlation is not None:
            self._factor = score_factor(marginals, given.correlation, given.rank_correlation)
            links = np.tril(self._factor, -1) != 0
            self.tied = {self._variables[row] for row in np.flatnonzero(links.any(axis=1))}
            correlated = {name for name, is_in in zip(marginals, links.any(0) | links.any(1), strict=True) if is_in}
        self._correlated = {variables[name] for name in correlated}
        self._copulas = []
        for names, dependence in [] if given.copula is None else copula_groups(list(marginals), given.copula):
            if both := sorted(correlated.intersection(names)):
                raise InputError(f"{both[0]} has both a correlation and a copula. Give its dependence in one way.")
            self._copulas.append(([variables[name] for name in names], dependence))
            self.tied.update(variables[name] for name in names)

    @property
    def is_linear(self) -> bool:
        return not self._copulas

    @property
    def linked(self) -> set[int]:
        """Those that are `tied`, and those that they are tied to."""
        return self.tied | self._correlated

    def join(self, z: Floats) -> None:
        if self._factor is not None:
            z[:, self._variables] = z[:, self._variables] @ self._factor.T
        for variables, dependence in self._copulas:
            z[:, variables] = dependence.join(z[:, variables])

    def separate(self, z: Floats) -> None:
        if self._factor is not None:
            z[:, self._variables] = np.linalg.solve(self._factor, z[:, self._variables].T).T
        for variables, dependence in self._copulas:
            z[:, variables] = dependence.separate(z[:, variables])

    def density_given_others(self, variable: int, changed: Marginal) -> Callable[[Floats], Floats] | None:
        """The log density of one score, up to terms that do not depend on it. None if it is independent."""
        for variables, dependence in self._copulas:
            if variable in variables:
                return partial(_copula_density, variables, dependence)
        if variable not in self._correlated:
            return None
        weights, variance = self._correlations.regression(self._variables.index(variable), changed)
        return lambda z: -((z[:, variable] - z[:, self._variables] @ weights) ** 2 / variance + np.log(variance)) / 2

    @cached_property
    def _correlations(self) -> Correlations:
        assert self._factor is not None
        return Correlations(self._marginals, self._given.correlation, self._factor)

    def pull_back(self, derivatives: Floats) -> None:
        """From derivatives by the scores to those by the variables, where `is_linear`."""
        if self._factor is not None:
            derivatives[:, self._variables] = derivatives[:, self._variables] @ self._factor


def _copula_density(variables: list[int], dependence: Dependence, z: Floats) -> Floats:
    """Each independent variable rests on its own score and earlier ones, so the Jacobian is triangular."""
    scores = z[:, variables]
    density = -np.sum(dependence.separate(scores.copy()) ** 2, axis=1) / 2
    for place, step in enumerate(_STEP * np.eye(len(variables))):
        density += np.log(np.abs(dependence.separate(scores + step) - dependence.separate(scores - step))[:, place])
    return density
