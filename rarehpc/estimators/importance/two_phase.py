"""The two-phase estimator: a cheap control variate at every sample, and costly corrections at a random few.

Horvitz and Thompson, "A generalization of sampling without replacement from a finite universe". A correction is divided
by the probability that its sample was included, so the terms' mean is that of the last phase's values whatever the
controls are. Good controls only make it precise. The controls may be a surrogate's, a coarse level's or a line's.
"""

import numpy as np
from numpy.random import Generator

from rarehpc.arrays import Floats, Indices


class TwoPhaseSample:
    """`rows` are the samples that are still included, each with its `inclusion` probability and its latest `value`."""

    def __init__(self, controls: Floats) -> None:
        self.terms, self.values = controls.copy(), controls.copy()
        self.rows, self.inclusion = np.arange(len(controls)), np.ones(len(controls))

    def keep(self, picked: Indices, probabilities: Floats) -> None:
        """Of the included samples only those `picked` stay. Each had this probability of being picked."""
        self.rows, self.inclusion = self.rows[picked], (self.inclusion * probabilities)[picked]

    def thin(self, inclusion: Floats, uniforms: Floats) -> None:
        """Poisson sampling, down to these inclusion probabilities. Each sample keeps one of the `uniforms` for good."""
        inclusion = np.minimum(inclusion, self.inclusion)
        self.keep(np.flatnonzero(uniforms[self.rows] < inclusion), inclusion / self.inclusion)

    def update(self, values: Floats) -> None:
        """The included samples have these better values."""
        self.terms[self.rows] += (values - self.values[self.rows]) / self.inclusion
        self.values[self.rows] = values


def systematic_sample(probabilities: Floats, keys: Floats, rng: Generator) -> Indices:
    """Each with its probability, as many as these sum to, and evenly over the `keys`.

    Madow, "On the theory of systematic sampling, II".
    """
    order = np.argsort(keys, kind="stable")
    totals = np.cumsum(probabilities[order])
    marks = rng.random() + np.arange(round(totals[-1]))
    return np.unique(order[np.minimum(np.searchsorted(totals, marks), len(order) - 1)])
