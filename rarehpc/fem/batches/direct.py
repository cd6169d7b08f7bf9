"""A factorisation of its own for each sample of a positive definite matrix."""

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.fem.batches.entries import Entries, pack, unpack
from rarehpc.fem.batches.ldl import Factor, factorise, new_factor, substitute
from rarehpc.fem.batches.pattern import elimination_order
from rarehpc.fem.compiling import kernel
from rarehpc.fem.lanes import LANES, load, splat, store

_LEAST_ENERGY = 1e-15  # of a solution, over that of its values one by one; rounding alone gives a fifth of it


class Direct:
    """For the `unknowns` of a symmetric matrix. A pivot below `least_pivot` times its diagonal entry fails a sample."""

    def __init__(self, entries: Entries, unknowns: Indices, least_pivot: float = 0.0) -> None:
        self._unknowns = unknowns[elimination_order(entries.among(unknowns).connections)]
        self._factor, self._least_pivot = new_factor(entries.among(self._unknowns)), least_pivot

    def solve(self, coefficients: Floats, loads: Floats, solutions: Floats) -> None:
        """Sets `solutions[load, sample, unknowns]`, to NaN for a sample that fails.

        `loads` has the same axes, or a single sample that stands for all.
        """
        _solve(self._factor, self._unknowns, self._least_pivot, coefficients, loads, solutions)


@kernel
def _solve(
    factor: Factor, unknowns: Indices, least_pivot: float, coefficients: Floats, loads: Floats, solutions: Floats
) -> None:
    every = np.arange(coefficients.shape[1])
    packed = np.empty((len(every), LANES))
    b, x = np.empty((len(unknowns), LANES)), np.empty((len(unknowns), LANES))
    for start in range(0, len(coefficients), LANES):
        pack(coefficients, start, every, packed)
        is_definite = factorise(factor, packed, least_pivot)
        for case in range(len(loads)):
            pack(loads[case], start, unknowns, b)
            for row in range(len(b)):
                store(x, row, load(b, row))
            substitute(factor, x)
            unpack(x, is_definite & _has_energy(factor.diagonal, b, x), unknowns, start, solutions[case])


@kernel
def _has_energy(diagonal: Floats, b: Floats, x: Floats) -> np.ndarray:
    """A singular matrix gives a huge motion that strains nothing. Its last pivot is rounding, but need not be small."""
    excess = splat(0.0)
    for row in range(len(b)):
        excess += load(x, row) * (load(b, row) - _LEAST_ENERGY * load(diagonal, row) * load(x, row))
    lanes = np.empty(LANES)
    store(lanes, 0, excess)
    return lanes >= 0
