"""The map from independent normal variables to the scores of inputs that depend on each other."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.errors import InputError
from rarehpc.inputs.copulas import copula_groups
from rarehpc.inputs.marginals import Marginal
from rarehpc.inputs.nataf import score_factor


@dataclass(frozen=True)
class Joining:
    """As the user gave them."""

    correlation: Any
    rank_correlation: Any
    copula: Any


class Joint:
    """Works in place, on rows with all variables. `tied` are those whose score depends on other variables."""

    def __init__(self, marginals: Mapping[str, Marginal], variables: Mapping[str, int], given: Joining) -> None:
        self._variables = list(variables.values())
        self._factor: Floats | None = None
        self.tied: set[int] = set()
        correlated: set[str] = set()
        if given.correlation is not None or given.rank_correlation is not None:
            self._factor = score_factor(marginals, given.correlation, given.rank_correlation)
            links = np.tril(self._factor, -1) != 0
            self.tied = {self._variables[row] for row in np.flatnonzero(links.any(axis=1))}
            correlated = {name for name, is_in in zip(marginals, links.any(0) | links.any(1), strict=True) if is_in}
        self._copulas = []
        for names, dependence in [] if given.copula is None else copula_groups(list(marginals), given.copula):
            if both := sorted(correlated.intersection(names)):
                raise InputError(f"{both[0]} has both a correlation and a copula. Give its dependence in one way.")
            self._copulas.append(([variables[name] for name in names], dependence))
            self.tied.update(variables[name] for name in names)

    @property
    def is_linear(self) -> bool:
        return not self._copulas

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

    def pull_back(self, derivatives: Floats) -> None:
        """From derivatives by the scores to those by the variables, where `is_linear`."""
        if self._factor is not None:
            derivatives[:, self._variables] = derivatives[:, self._variables] @ self._factor
