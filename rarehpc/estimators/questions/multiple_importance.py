"""The probability of any event of a family, from the samples of several densities together.

Each sample is weighted as if it came from their mixture (Veach and Guibas, "Optimally combining sampling techniques for
Monte Carlo rendering"), so a density that does not suit an event does it no harm.
"""

import math
from collections.abc import Mapping

import numpy as np

from rarehpc.estimators.importance.multilevel_sampler import Batch
from rarehpc.estimators.protocol import Estimate
from rarehpc.estimators.questions.family import Family
from rarehpc.estimators.uncertainty import from_terms, no_failure, with_failures
from rarehpc.sampling.density import log_likelihood_ratio

_KEPT_FAILURES = 4000


class Pooled:
    """`kept` has the batches that were drawn for the event at each position."""

    def __init__(self, kept: Mapping[float, list[Batch]], family: Family) -> None:
        batches = [(position, batch) for position, own in kept.items() for batch in own]
        self._family, self.batch_count = family, len(batches)
        self._points = np.vstack([family.lifted(batch.points, position) for position, batch in batches])
        self._values = np.concatenate([batch.values + family.threshold(position) for position, batch in batches])
        self._starts = np.cumsum([len(batch.points) for _, batch in batches])[:-1]
        self._log_mixture = np.full(len(self._points), -np.inf)  # over the part of the prior that all events share
        for position, own in kept.items():
            points, log_varying = family.rebased(self._points, position)
            for density in {id(batch.density): batch.density for batch in own}.values():
                share = sum(len(batch.points) for batch in own if batch.density is density) / len(points)
                part = math.log(share) + log_varying - log_likelihood_ratio(density, points)
                self._log_mixture = np.logaddexp(self._log_mixture, part)

    def estimate(self, position: float) -> Estimate:
        failed = np.flatnonzero(self._values <= self._family.threshold(position))
        points, log_varying = self._family.rebased(self._points[failed], position)
        terms, log_ratios = np.zeros(len(self._points)), log_varying - self._log_mixture[failed]
        terms[failed] = np.exp(log_ratios)
        if np.count_nonzero(terms) < 2:
            return no_failure(1.0)
        # The number of samples from each density is not random, so only the spread within a batch counts.
        deviations = np.concatenate([part - part.mean() for part in np.split(terms, self._starts)])
        kept = slice(None, None, 1 + len(failed) // _KEPT_FAILURES)
        return with_failures(from_terms(float(terms.mean()), deviations), points[kept], log_ratios[kept])
