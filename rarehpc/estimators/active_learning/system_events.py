"""The events of a plain estimate: the system's failure, and that of each of its limits."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from rarehpc.estimators.active_learning.event_sets import EVENTS, FixedEvents, Knowledge, TrackedEvent
from rarehpc.estimators.active_learning.events import Event
from rarehpc.estimators.protocol import Estimate
from rarehpc.model.problem import Shape


@dataclass(frozen=True)
class ModeSettings:
    minor_share: float = 0.2  # of the system's probability; a mode with less
    rough_cov: float = 0.5  # and with a larger CoV than this gets only a bound


MODES = ModeSettings()


class SystemEvents(FixedEvents):
    """The system decides where the solves go.

    A limit whose failure is also the system's is corrected with those. Any other fails mostly where the system is safe,
    and gets the surrogate's word.
    """

    def __init__(self, shape: Shape, rng: Generator, settings: ModeSettings = MODES) -> None:
        super().__init__([Event(shape)], rng)
        count = len(shape.limits.names) if shape.limits else 0
        self._modes = [TrackedEvent(Event(shape, mode=mode), rng) for mode in range(count) if count > 1]
        if self._modes and shape.system:
            fails_system = shape.system.fails_by_each(count)
            self.focus.modes = [mode for mode, fails in zip(self._modes, fails_system, strict=True) if fails]
        self._mode_settings = settings

    def conclude(self, knowledge: Knowledge, is_accurate: bool) -> Estimate:
        system = self.answer()
        for mode in self._modes:
            if not mode.pooled:
                mode.importance.search(knowledge.predicted(mode.event), np.empty((0, mode.event.dim)))
                mode.draw(knowledge, EVENTS.unchecked_candidates)
        return replace(system, modes=tuple(self._estimate_of(mode, system) for mode in self._modes))

    def _estimate_of(self, mode: TrackedEvent, system: Estimate) -> Estimate:
        own, settings = mode.estimate(), self._mode_settings
        if mode not in self.focus.modes:
            return Estimate(own.probability, own.cov, own.interval)
        probability, (low, high) = min(own.probability, system.probability), np.minimum(own.interval, system.interval)
        if mode.pooled and own.cov > settings.rough_cov and probability < settings.minor_share * system.probability:
            return Estimate(probability, np.inf, (0.0, min(mode.pooled.upper_bound, system.interval[1])))
        return Estimate(probability, own.cov, (low, high))
