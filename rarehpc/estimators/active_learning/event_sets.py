"""The events that a loop learns about, and what is known of each."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from rarehpc.arrays import Floats, Indices
from rarehpc.estimators.active_learning.candidates import DENSITY, Candidates, ImportanceDensity
from rarehpc.estimators.active_learning.corrected_terms import Allocation
from rarehpc.estimators.active_learning.events import Event, PredictedEvent
from rarehpc.estimators.active_learning.pooled_estimate import PooledEstimate, unchecked
from rarehpc.estimators.protocol import Estimate, Trace
from rarehpc.sampling.density import Density
from rarehpc.sampling.mixtures import Mixture
from rarehpc.sampling.weights import normalize
from rarehpc.surrogates.surrogate import FittedSurrogate
from rarehpc.surrogates.training_set import TrainingSet


@dataclass(frozen=True)
class EventSettings:
    negligible: float = 1e-20  # an event that even a lowered surrogate makes so rare is out of reach
    solves_share: float = 0.85  # of the CoV; the rest is for the candidates' own error, and for deviations that grow
    fewest_solves: int = 15  # an event's correction with fewer is too weak a check
    unchecked_candidates: int = 20_000
    most_guides: int = 7  # events with an importance density of their own
    overlap: float = 0.7  # about what thresholds need together, of the solves that they would one by one


EVENTS = EventSettings()


@dataclass(frozen=True)
class Knowledge:
    """The solves so far, and the surrogate that is fitted to them."""

    training: TrainingSet
    surrogate: FittedSurrogate

    @property
    def costs(self) -> list[float]:
        return [self.training.shape.costs[level] for level in self.surrogate.levels]

    def predicted(self, event: Event) -> PredictedEvent:
        return PredictedEvent(event, self.surrogate)

    def failures(self, event: Event) -> Floats:
        return self.training.points[event.shown_by(self.training, self.surrogate.levels[0]), : event.dim]

    def shows(self, event: Event) -> bool:
        """Whether a solve has failed. Kept outputs show no failure by themselves where the limits have other inputs."""
        return self.training.has_kept_outputs or bool(len(self.failures(event)))

    def tested(self, rows: Indices, trace: Trace) -> tuple["Knowledge", float]:
        """With the surrogate calibrated on new solves; and their standardised residual. The trace gets the pairs."""
        training, level = self.training, self.surrogate.levels[0]
        if len(finite := rows[np.isfinite(training.components[level][rows]).all(axis=1)]):
            predicted = self.surrogate.values(training.points[finite])
            trace.predictions.append(np.column_stack([predicted, training.g(level)[finite]]))
        surrogate, residual = self.surrogate.tested(training, rows)
        return Knowledge(training, surrogate), residual


class TrackedEvent:
    """One with `guides` has no importance density of its own, and borrows theirs.

    Its `modes` are corrected with the same solves, but ask for none.
    """

    def __init__(self, event: Event, rng: Generator, settings: EventSettings = EVENTS) -> None:
        self.event, self._rng, self._settings = event, rng, settings
        self.importance = ImportanceDensity(event.dim, rng)
        self.guides: Sequence[TrackedEvent] = ()
        self.modes: Sequence[TrackedEvent] = ()
        self.candidates = Candidates(np.empty((0, event.dim)), np.zeros(1), np.ones((1, 1)))
        self.pooled: PooledEstimate | None = None
        self.reported: Estimate | None = None  # in place of that, until the next update

    @property
    def is_in_reach(self) -> bool:
        return self.candidates.probability(DENSITY.lowered) > self._settings.negligible

    @property
    def cov(self) -> float:
        """Infinite while it is not settled."""
        return math.inf if self.pooled and self.pooled.last.is_contradicted else self.estimate().cov

    def estimate(self) -> Estimate:
        return self.reported or (self.pooled.estimate() if self.pooled else unchecked(self.candidates))

    def update(self, knowledge: Knowledge, is_thorough: bool) -> None:
        self.reported = None
        if self.guides:
            self.draw(knowledge, DENSITY.candidates)
        else:
            follow = self.importance.search if is_thorough else self.importance.update
            self.candidates = follow(knowledge.predicted(self.event), knowledge.failures(self.event))

    def draw(self, knowledge: Knowledge, count: int) -> None:
        self.candidates = Candidates.draw(density_of([self]), count, knowledge.predicted(self.event), self._rng)

    def shrink(self, refitted: Knowledge) -> None:
        for tracked in self, *self.modes:
            if tracked.pooled:
                tracked.reported = tracked.pooled.shrunk(refitted.predicted(tracked.event))

    def predict_modes(self, knowledge: Knowledge) -> None:
        """Splits its estimate by the limits that fail at the surrogate's failures. That tells which governs."""
        found, limits = self.estimate(), self.event.shape.limits
        if limits is None or found.failures is None or found.log_weights is None or self.event.threshold:
            return
        means = np.vstack(
            [phases[0].means for phases in knowledge.surrogate.predict(self.event.lifted(found.failures))]
        )
        shares, (low, high) = normalize(found.log_weights) @ (means <= knowledge.surrogate.warped(0.0)), found.interval
        modes = (Estimate(share * found.probability, math.inf, (share * low, share * high)) for share in shares)
        self.reported = replace(found, modes=tuple(modes))

    def solves_wanted(self, rel_error: float, costs: list[float]) -> Floats:
        """On each level, by one more correction that reaches `rel_error` together with the earlier ones."""
        if self.cov <= rel_error:
            return np.zeros(len(costs))
        needed = 1 / math.sqrt(max(rel_error**-2 - self.cov**-2, 0.1 * rel_error**-2))
        if self.pooled:  # which has shown how far the surrogate's expectation holds
            needed /= math.sqrt(np.clip(self.pooled.estimate().cov ** 2 * self.pooled.precision, 0.25, 4))
        return Allocation(self.candidates).solves_for(self._settings.solves_share * needed, costs)


def guides_of(events: Sequence[TrackedEvent]) -> list[TrackedEvent]:
    """Those whose densities the events use, each once."""
    return list(dict.fromkeys(guide for event in events for guide in event.guides or [event]))


def density_of(events: Sequence[TrackedEvent]) -> Density:
    densities = [guide.importance.density for guide in guides_of(events)]
    return Mixture(densities, np.full(len(densities), 1 / len(densities)))  # type: ignore[arg-type]


class EventSet(ABC):
    """What a question asks of the loop."""

    events: list[TrackedEvent]  # whose estimates make the answer
    focus: TrackedEvent  # for which exploration looks for hidden regions
    centre: float  # the threshold near which the surrogate must be best
    first_designs: Floats  # rows, that the points of the initial design take in turn

    @abstractmethod
    def update(self, knowledge: Knowledge, rel_error: float, is_thorough: bool) -> dict[TrackedEvent, float]:
        """After a fit. Returns the events to learn about, each with the cost of the correction that it wants."""

    @abstractmethod
    def to_correct(self, knowledge: Knowledge, rel_error: float, spends_all: bool) -> list[TrackedEvent]:
        """Empty if there is no failure for a correction to be about."""

    @abstractmethod
    def worst_cov(self) -> float:
        """Infinite while the answer is not settled."""

    @abstractmethod
    def answer(self) -> Estimate:
        """As it stands."""

    def conclude(self, knowledge: Knowledge, is_accurate: bool) -> Estimate:
        return self.answer()

    def predict(self, knowledge: Knowledge) -> None:
        """Before an answer that no solve is to check: each event gets candidates enough for the surrogate's word."""
        for tracked in self.events:
            tracked.update(knowledge, is_thorough=False)
            tracked.draw(knowledge, EVENTS.unchecked_candidates)

    def has_failures(self, knowledge: Knowledge) -> bool:
        """Whether the solves and the surrogate both show the focus."""
        return knowledge.shows(self.focus.event) and self.focus.is_in_reach

    def correction_cost(self, wishes: dict[TrackedEvent, float]) -> float:
        return max(wishes[self.focus], EVENTS.fewest_solves)


class FixedEvents(EventSet):
    """Given in order, so that neighbours are alike."""

    def __init__(self, events: Sequence[Event], rng: Generator, settings: EventSettings = EVENTS) -> None:
        self.events, self._settings = [TrackedEvent(event, rng, settings) for event in events], settings
        places = np.unique(np.linspace(0, len(events) - 1, settings.most_guides).round().astype(int))
        self._guides = [self.events[place] for place in places]
        for place in set(range(len(events))) - set(places):
            after = np.searchsorted(places, place)
            self.events[place].guides = self._guides[after - 1 : after + 1]
        self.focus, self.centre, self.first_designs = self.events[0], events[0].threshold, np.empty((1, 0))

    def update(self, knowledge: Knowledge, rel_error: float, is_thorough: bool) -> dict[TrackedEvent, float]:
        for guide in self._guides:
            guide.update(knowledge, is_thorough)
        in_reach = [guide for guide in self._guides if guide.is_in_reach] or self._guides[-1:]
        self.focus = min(in_reach, key=lambda guide: guide.candidates.probability())
        self.centre = self.focus.event.threshold
        return {guide: float(guide.solves_wanted(rel_error, knowledge.costs) @ knowledge.costs) for guide in in_reach}

    def correction_cost(self, wishes: dict[TrackedEvent, float]) -> float:
        fewest = self._settings.fewest_solves
        costs = [max(cost, fewest) for cost in wishes.values() if cost] or [fewest]
        if self.focus.event.design:
            return sum(costs) * len(self.events) / len(self._guides)
        return max(self._settings.overlap * sum(costs), *costs)

    def to_correct(self, knowledge: Knowledge, rel_error: float, spends_all: bool) -> list[TrackedEvent]:
        if not any(guide.is_in_reach and knowledge.shows(guide.event) for guide in self._guides):
            return []
        for event in self.events:
            if event.guides:
                event.update(knowledge, is_thorough=False)
        wanting = [event for event in self._in_reach if event.cov > rel_error]
        # Thresholds share their solves, so a further one costs nothing.
        return wanting if wanting and self.focus.event.design and not spends_all else self._in_reach

    def worst_cov(self) -> float:
        return max(event.cov for event in self._in_reach)

    def answer(self) -> Estimate:
        return self.focus.estimate()

    @property
    def _in_reach(self) -> list[TrackedEvent]:
        return [event for event in self.events if event.is_in_reach or event is self.focus]
