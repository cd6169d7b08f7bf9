"""Copulas of pyvinecopulib and OpenTURNS. Neither is imported: the user's object brings all that is needed.

Both work with probabilities, which round to 1 in the upper tail, and pyvinecopulib cuts them off at 1e-10. So the
common families are read out of the object and computed in scores.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from rarehpc.arrays import Floats
from rarehpc.errors import InputError
from rarehpc.inputs.pairs import Conditioning, Gaussian, Pair, family_of
from rarehpc.inputs.vines import Dependence, Vine

_VINE_REACH = 6.3  # the score of 1.5e-10
_OPENTURNS_REACH = 7.5
_OWN_FAMILIES = ("gaussian", "student", "clayton", "gumbel", "frank", "joe")


def read_copula(copula: Any) -> tuple[Dependence, int]:
    """With its number of variables."""
    if hasattr(copula, "hfunc1"):
        return Vine([(0, []), (1, [(0, _read_pair(copula).swapped())])]), 2
    if hasattr(copula, "get_pair_copula"):
        return _read_vine(copula), int(copula.dim)
    if hasattr(copula, "isCopula"):
        if not copula.isCopula():
            raise InputError("copula is a distribution with marginals of its own. Give its getCopula().")
        return _read_openturns(copula), int(copula.getDimension())
    raise InputError(
        f"copula = {copula!r} is not allowed. Use a Bicop or Vinecop of pyvinecopulib, an OpenTURNS copula, or pairs "
        'by name: {("a", "b"): {"family": "clayton", "tau": 0.4}}.'
    )


@dataclass(frozen=True)
class _LibraryConditioning(Conditioning):
    """Beyond the library's reach, the score goes on with slope one."""

    pair: Any
    is_first: bool

    def forward(self, z: Floats, given: Floats) -> Floats:
        near = np.clip(z, -_VINE_REACH, _VINE_REACH)
        columns = [ndtr(near), ndtr(np.clip(given, -_VINE_REACH, _VINE_REACH))]
        if self.is_first:
            shares = self.pair.hfunc2(np.column_stack(columns))
        else:
            shares = self.pair.hfunc1(np.column_stack(columns[::-1]))
        return ndtri(np.clip(shares, 1e-300, 1 - 1e-16)) + z - near


def _read_pair(pair: Any) -> Pair:
    if "d" in pair.var_types:
        raise InputError("copula was fitted to discrete variables. Give one whose var_types are all 'c'.")
    if pair.family.name == "indep":
        return Pair.of(Gaussian(0))
    if pair.family.name in _OWN_FAMILIES:
        return Pair.of(family_of(pair.family.name, *np.ravel(pair.parameters).tolist()), pair.rotation)
    return Pair(_LibraryConditioning(pair, True), _LibraryConditioning(pair, False))


def _read_vine(vine: Any) -> Vine:
    """A column of its matrix lists, from the top, the partners of the variable on the antidiagonal."""
    matrix, count = np.asarray(vine.matrix, dtype=int) - 1, int(vine.dim)
    variables = []
    for column in reversed(range(count)):
        trees = range(min(count - 1 - column, vine.trunc_lvl))
        links = [(int(matrix[tree, column]), _read_pair(vine.get_pair_copula(tree, column))) for tree in trees]
        variables.append((int(matrix[count - 1 - column, column]), links))
    return Vine(variables)


@dataclass(frozen=True)
class _Blocks:
    blocks: list[tuple[Dependence, slice]]

    def join(self, u: Floats) -> Floats:
        return np.hstack([block.join(u[:, span]) for block, span in self.blocks])

    def separate(self, z: Floats) -> Floats:
        return np.hstack([block.separate(z[:, span]) for block, span in self.blocks])


@dataclass(frozen=True)
class _Rosenblatt:
    copula: Any

    def join(self, u: Floats) -> Floats:
        return self._through(self.copula.computeSequentialConditionalQuantile, u)

    def separate(self, z: Floats) -> Floats:
        return self._through(self.copula.computeSequentialConditionalCDF, z)

    @staticmethod
    def _through(transform: Callable[[list[float]], Any], scores: Floats) -> Floats:
        rows = ndtr(np.clip(scores, -_OPENTURNS_REACH, _OPENTURNS_REACH)).tolist()
        shares = np.array([list(transform(row)) for row in rows]).reshape(scores.shape)
        return np.clip(ndtri(np.clip(shares, 0, 1)), -_OPENTURNS_REACH, _OPENTURNS_REACH)


def _read_openturns(copula: Any) -> Dependence:
    copula = copula.getImplementation() if hasattr(copula, "getImplementation") else copula
    name, count = copula.getClassName().removesuffix("Copula").lower(), int(copula.getDimension())
    if name == "independent" or count == 1:
        return Vine([(variable, []) for variable in range(count)])
    if name == "blockindependent" and hasattr(copula, "getCopulaCollection"):
        blocks, start = [], 0
        for block in copula.getCopulaCollection():
            blocks.append((_read_openturns(block), slice(start, start + block.getDimension())))
            start += block.getDimension()
        return _Blocks(blocks)
    if name in ("normal", "student"):
        parameters = list(copula.getParameter())  # not getShapeMatrix, which can crash the interpreter
        df, correlation = parameters.pop(0) if name == "student" else None, np.eye(count)
        correlation[np.tril_indices(count, -1)] = parameters
        return _elliptical(correlation, df)
    if name in ("gumbel", "frank") or (name == "clayton" and copula.getParameter()[0] > 0):
        return Vine([(0, []), (1, [(0, Pair.of(family_of(name, copula.getParameter()[0])))])])
    return _Rosenblatt(copula)


def _elliptical(correlation: Floats, df: float | None) -> Vine:
    """Its pairs have the partial correlations, and one more degree of freedom for each variable that is given."""
    factor = np.linalg.cholesky(correlation)
    variables = []
    for variable, row in enumerate(factor):
        partials = row / np.sqrt(np.cumsum(row[::-1] ** 2)[::-1] + (row == 0))
        families = [
            family_of("gaussian" if df is None else "student", float(partials[other]), (df or 0) + other)
            for other in range(variable)
        ]
        variables.append((variable, [(other, Pair.of(family)) for other, family in enumerate(families)]))
    return Vine(variables)
