"""A product of sample means over generations of Markov chains, and its variance from one run."""

import math

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.sampling.weights import log_mean, normalize

_FEWEST_GENERATIONS, _MOVES = 4, 40  # for which a family is followed


class Genealogy:
    """Multiplies means, and remembers which sample of the generation before seeded each sample.

    Samples with a common ancestor are correlated, within a generation and across them. The variance
    therefore sums squares over families (Chan and Lai, "A general theory of particle filters in hidden
    Markov models and some applications"). Families are followed for a few generations only, since
    all samples soon share one ancestor (Olsson and Douc, "Numerically stable online estimation of
    variance in particle filters").
    """

    def __init__(self, samples: int, moves: float = _MOVES) -> None:
        """`moves` is the length of a generation's chains. Short ones forget their seeds only after many."""
        self._lag = max(_FEWEST_GENERATIONS, round(_MOVES / moves))
        self.log_product = 0.0
        self._parents: list[Indices] = [np.arange(samples)]
        self._influences: list[Floats] = [np.zeros(samples)]

    @property
    def is_independent(self) -> bool:
        """Whether the samples are still the first, independent ones."""
        return len(self._parents) == 1

    def descend(self, parents: Indices) -> None:
        """Start a generation whose sample i comes from the chain that sample `parents[i]` seeded."""
        self._parents.append(parents)
        self._influences.append(np.zeros(len(parents)))

    def multiply(self, log_weights: Floats, power: int = 1) -> None:
        """Multiply by the mean weight of the present generation or, with power -1, divide."""
        self.log_product += power * log_mean(log_weights)
        self._influences[-1] = self._influences[-1] + power * _influence(log_weights)

    def estimate(self, log_weights: Floats) -> tuple[float, float]:
        """The product with one more factor, and its coefficient of variation."""
        influences = [*self._influences[:-1], self._influences[-1] + _influence(log_weights)]
        within = across = 0.0
        for first in range(len(influences)):
            last = min(first + self._lag, len(influences) - 1)
            within += self._spread(influences, first, first)
            across += self._spread(influences, first, last) - self._spread(influences, first + 1, last)
        variance = max(within, across)  # of the logarithm
        return math.exp(min(self.log_product + log_mean(log_weights), 0)), math.sqrt(math.expm1(min(variance, 99)))

    def _spread(self, influences: list[Floats], first: int, last: int) -> float:
        """The variance of the summed influences of generations first to last, by families at the first."""
        if first > last:
            return 0.0
        totals = influences[last]
        for child in range(last, first, -1):
            own = influences[child - 1]
            totals = own + np.bincount(self._parents[child], totals, len(own))
        families = np.bincount(self._parents[first], totals)
        return float(families @ families)


def _influence(log_weights: Floats) -> Floats:
    """Each sample's share in the relative error of the mean weight."""
    return normalize(log_weights) - 1 / len(log_weights)
