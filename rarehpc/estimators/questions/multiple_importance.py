"""The probability of any event of a family, from the samples of several densities together.

Each sample is weighted as if it came from their mixture (Veach and Guibas, "Optimally combining sampling techniques for
Monte Carlo rendering"), so a density that does not suit an event does it no harm. No density may be fitted to them.
"""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from rarehpc.estimators.importance.multilevel_sampler import Draw
from rarehpc.estimators.protocol import Estimate
from rarehpc.estimators.questions.family import Family
from rarehpc.estimators.uncertainty import from_terms, no_failure, with_failures
from rarehpc.sampling.density import log_likelihood_ratio


class SharedSamples:
    """Each of the `draws` comes with the position of the event that it was made for."""

    def __init__(self, draws: Sequence[tuple[float, Draw]], family: Family) -> None:
        self.draws, self._family = draws, family
        self._points = np.vstack([family.event(position).lifted(draw.points) for position, draw in draws])
        self._values = np.concatenate([draw.values + family.event(position).threshold for position, draw in draws])
        self._starts = np.cumsum([len(draw.points) for _, draw in draws])[:-1]
        self._log_mixture = np.full(len(self._points), -np.inf)  # over the part of the prior that all events share
        densities, counts = {id(draw.density): draw.density for _, draw in draws}, Counter[tuple[float, int]]()
        for position, draw in draws:
            counts[position, id(draw.density)] += len(draw.points)
        for (position, density), count in counts.items():
            points, log_varying = family.rebased(self._points, position)
            part = math.log(count / len(points)) + log_varying - log_likelihood_ratio(densities[density], points)
            self._log_mixture = np.logaddexp(self._log_mixture, part)

    def estimate(self, position: float) -> Estimate:
        failed = np.flatnonzero(self._values <= self._family.event(position).threshold)
        points, log_varying = self._family.rebased(self._points[failed], position)
        terms, log_ratios = np.zeros(len(self._points)), log_varying - self._log_mixture[failed]
        terms[failed] = np.exp(log_ratios)
        if np.count_nonzero(terms) < 2:
            return no_failure(1.0)
        # The number of samples from each density is not random, so only the spread within a draw counts.
        deviations = np.concatenate([part - part.mean() for part in np.split(terms, self._starts)])
        return with_failures(from_terms(float(terms.mean()), deviations), points, log_ratios)
