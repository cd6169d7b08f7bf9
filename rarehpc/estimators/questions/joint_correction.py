"""One round of solves that audits several events.

Thresholds share one pool of samples, and each solve counts for all of them. Other events each have their own.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from rarehpc.arrays import Floats, Indices
from rarehpc.estimators.active_learning.candidates import Candidates
from rarehpc.estimators.active_learning.correction import Corrections, systematic
from rarehpc.estimators.active_learning.events import Event, blend, guides_of
from rarehpc.estimators.active_learning.surrogate import Surrogate
from rarehpc.estimators.active_learning.training_set import TrainingSet
from rarehpc.estimators.protocol import Asking
from rarehpc.estimators.questions.family import Family
from rarehpc.sampling.density import log_likelihood_ratio
from rarehpc.sampling.resampling import capped

FEWEST_EACH = 15  # solves; an event's audit with fewer is too weak a check
_POOL_NUMBERS = 2**23


@dataclass
class _Group:
    """Events with the same samples. Each wants `wishes` solves, and `chances` give them that at once."""

    events: Sequence[Event]
    points: Floats
    corrections: list[Corrections]
    wishes: list[float]
    chances: Floats


class JointAudit:
    """Its samples are drawn before the number of solves is settled, since they show how many serve several events."""

    def __init__(
        self,
        events: Sequence[Event],
        size: int,
        family: Family,
        surrogate: Surrogate,
        training: TrainingSet,
        rng: Generator,
    ) -> None:
        """`size` is the number of free samples that one event needs."""
        self._family, self._surrogate, self._training, self._rng = family, surrogate, training, rng
        groups = [[event] for event in events] if family.is_varied else [list(events)]
        self._groups = [self._draw(group, size, len(events)) for group in groups]

    @property
    def wanted(self) -> float:
        return sum(float(group.chances.sum()) for group in self._groups)

    def run(self, count: int) -> Asking[bool]:
        """From so many solves, each event's verdict gets an audit. Returns whether one contradicts the surrogate."""
        training, surrogate, wanted = self._training, self._surrogate, self.wanted
        ends = np.round(np.cumsum([group.chances.sum() for group in self._groups]) * count / wanted).astype(int)
        plans: list[tuple[_Group, Floats, Indices, Indices]] = []
        for group, share in zip(self._groups, np.diff(ends, prepend=0), strict=True):
            if share:
                chances = capped(group.chances, share)
                picked = systematic(chances, group.corrections[len(group.events) // 2].margins, self._rng)
                plans.append((group, chances, picked, training.add(group.points[picked])))
        solved = np.concatenate([rows for *_, rows in plans])
        yield from training.solve(solved, 0, is_tolerant=False)
        before = surrogate.inflation()
        growth = surrogate.test(solved)
        inflations = np.array([surrogate.inflation() / before])
        for group, chances, picked, rows in plans:
            for event, corrections, wish in zip(group.events, group.corrections, group.wishes, strict=True):
                corrections.add_stage(chances, picked, np.where(event.occurs_at(rows), -np.inf, np.inf))
                solves = min(math.ceil(wish * count / wanted), len(rows))
                event.pooled.add(corrections.conclude(solves, inflations, growth, self._rng))
        return any(event.pooled.is_contradicted for group in self._groups for event in group.events)

    def _draw(self, events: Sequence[Event], size: int, total: int) -> _Group:
        guides = guides_of(events)
        density = events[0].density if len(events) == 1 else blend([guide.density for guide in guides])
        # Neighbouring thresholds make some use of each other's samples.
        size = min(
            round(size * (len(guides) ** 0.8 if len(events) > 1 else 1)), _POOL_NUMBERS // max(total, self._family.dim)
        )
        own = density.sample(size, self._rng)
        points, ratios = self._family.lifted(own, events[0].position), np.exp(log_likelihood_ratio(density, own))
        margins = self._surrogate.margins_over(points, [event.threshold for event in events])
        corrections = [Corrections(Candidates(own, ratios, column[:, None])) for column in margins.T]
        wishes = [min(max(event.wanted, FEWEST_EACH), size / 3) for event in events]
        chances = np.maximum.reduce(
            [one.chances_for(round(wish)) for one, wish in zip(corrections, wishes, strict=True)]
        )
        return _Group(events, points, corrections, wishes, chances)
