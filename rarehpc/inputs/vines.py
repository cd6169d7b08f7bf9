"""Dependence built from pairs: Aas and others, "Pair-copula constructions of multiple dependence"."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.inputs.pairs import LAST_SCORE, Pair

_Scores = dict[tuple[int, frozenset[int]], Floats]  # of a variable, given some others


class Dependence(Protocol):
    """Maps rows of independent normal scores to dependent ones, and back."""

    def join(self, u: Floats) -> Floats: ...

    def separate(self, z: Floats) -> Floats: ...


@dataclass(frozen=True)
class Vine:
    """Each variable in turn, with links to earlier ones. A link's pair holds given those of the links before it.

    The variable is the first of each pair.
    """

    variables: Sequence[tuple[int, Sequence[tuple[int, Pair]]]]

    def join(self, u: Floats) -> Floats:
        z = np.empty(u.shape)
        scores: _Scores = {}
        with np.errstate(all="ignore"):
            for variable, links in self.variables:
                others = [other for other, _ in links]
                own = _clipped(u[:, variable])
                for depth, (other, pair) in reversed(list(enumerate(links))):
                    scores[variable, frozenset(others[: depth + 1])] = own
                    given = scores[other, frozenset(others[:depth])]
                    own = _clipped(pair.first.inverse(own, given))
                    if self._is_deep:
                        scores[other, frozenset([variable, *others[:depth]])] = _clipped(
                            pair.second.forward(given, own)
                        )
                z[:, variable] = scores[variable, frozenset()] = own
        return z

    def separate(self, z: Floats) -> Floats:
        u = np.empty(z.shape)
        scores: _Scores = {}
        with np.errstate(all="ignore"):
            for variable, links in self.variables:
                condition = frozenset[int]()
                own = scores[variable, condition] = _clipped(z[:, variable])
                for other, pair in links:
                    given = scores[other, condition]
                    scores[other, condition | {variable}] = _clipped(pair.second.forward(given, own))
                    condition |= {other}
                    own = scores[variable, condition] = _clipped(pair.first.forward(own, given))
                u[:, variable] = own
        return u

    @property
    def _is_deep(self) -> bool:
        return any(len(links) > 1 for _, links in self.variables)


def _clipped(scores: Floats) -> Floats:
    return np.clip(scores, -LAST_SCORE, LAST_SCORE)
