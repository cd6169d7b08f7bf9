"""One event of a family, as a shared regression sees it."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from rarehpc.arrays import Floats, Indices
from rarehpc.estimators.active_learning.candidates import Candidates, ImportanceDensity
from rarehpc.estimators.active_learning.pooled_estimate import PooledEstimate, unaudited
from rarehpc.estimators.active_learning.surrogate import Surrogate
from rarehpc.estimators.active_learning.training_set import TrainingSet, combined
from rarehpc.estimators.protocol import Estimate
from rarehpc.estimators.questions.family import Family
from rarehpc.sampling.density import Density
from rarehpc.sampling.mixtures import Mixture

_NEARBY = 0.25  # in position; a failure so near is taken as a sign for this event too
_NEGLIGIBLE = 1e-20
_SAMPLES = 2000


class Event:
    """An event with `guides` has no chart of its own, and borrows theirs."""

    def __init__(
        self, position: float, family: Family, surrogate: Surrogate, training: TrainingSet, rng: Generator
    ) -> None:
        self.position, self._family, self._surrogate, self._training, self._rng = (
            position,
            family,
            surrogate,
            training,
            rng,
        )
        self.importance, self.pooled = ImportanceDensity(family.dim, rng), PooledEstimate()
        self.guides: Sequence[Event] = ()
        self.candidates = Candidates(np.empty((0, family.dim)), np.zeros(1), np.ones((1, 1)))
        self.wanted = 0.0  # solves of an audit that would reach the accuracy

    @property
    def threshold(self) -> float:
        """In the evidence's values."""
        return self._family.threshold(self.position) - self._training.centre

    @property
    def density(self) -> Density:
        if not self.guides:
            return self.importance.density
        return blend([guide.importance.density for guide in self.guides])

    @property
    def guess(self) -> float:
        return self.candidates.probability()

    @property
    def is_in_reach(self) -> bool:
        """Whether it may occur at all, for all that the surrogate knows."""
        return self.candidates.probability(2) > _NEGLIGIBLE

    @property
    def failures(self) -> Floats:
        """Solved points that show it, or nearly it."""
        training = self._training
        rows = np.flatnonzero(training.has(0))
        return training.points[self._nearby(rows[self.occurs_at(rows)]), : self._family.dim]

    def occurs_at(self, rows: Indices) -> np.ndarray:
        return combined(self._family.whole, self._training.values[0][rows]) <= self.threshold

    def surface(self, points: Floats, boldness: float) -> Floats:
        return self._surrogate.surface(self._family.lifted(points, self.position), boldness, self.threshold)

    def margins(self, points: Floats) -> Floats:
        return self._surrogate.margins_over(self._family.lifted(points, self.position), [self.threshold])

    def correlations(self, points: Floats) -> Floats:
        return self._surrogate.correlations(self._family.lifted(points, self.position))

    def unexpected_failures(self, if_safe: float, if_failing: float) -> list[int]:
        """Only for the event at the evidence's centre."""
        return self._nearby(np.array(self._surrogate.unexpected_failures(if_safe, if_failing), int)).tolist()

    def search(self, is_thorough: bool) -> None:
        if self.guides:
            self.candidates = Candidates.draw(self.density, _SAMPLES, self, self._rng)
        else:
            self.candidates = (self.importance.search if is_thorough else self.importance.update)(self, self.failures)

    def plan(self, rel_error: float) -> None:
        if self.pooled.cov <= rel_error or not self.is_in_reach:
            self.wanted = 0.0
        else:
            self.wanted = float(self.pooled.solves_wanted(self.candidates, rel_error, [1.0])[0])

    def estimate(self) -> Estimate:
        """Its failures are points of the whole problem."""
        if self.pooled.solves:
            return self._family.in_whole(self.position, self.pooled.shrunk(self.pooled.estimate()))
        return unaudited(self.candidates) if self.guess > 0 else Estimate(0.0, math.inf, (0.0, 1.0), "no-failure")

    def _nearby(self, rows: Indices) -> Indices:
        if not self._family.is_varied:
            return rows
        return rows[np.abs(self._training.points[rows, -1] - self.position) <= _NEARBY]


def guides_of(events: Sequence[Event]) -> list[Event]:
    """Those whose charts the events use, each once."""
    return list(dict.fromkeys(guide for event in events for guide in event.guides or [event]))


def blend(densities: Sequence[Density]) -> Density:
    return Mixture(densities, np.full(len(densities), 1 / len(densities)))  # type: ignore[arg-type]
