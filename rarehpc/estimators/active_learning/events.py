"""An event, and what a surrogate says of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.model.problem import Shape
from rarehpc.surrogates.model import Prediction
from rarehpc.surrogates.surrogate import FittedSurrogate
from rarehpc.surrogates.training_set import TrainingSet, combined, deciding


@dataclass(frozen=True)
class Event:
    """That g is at most a `threshold`, while the model's last variables, which are not random, hold a `design`."""

    shape: Shape  # of the whole model
    threshold: float = 0.0
    design: tuple[float, ...] = ()
    mode: int | None = None  # the one component that counts, in place of the system
    nearby: float = 0.25  # a solve at a design so near is taken as a sign for this one too

    @property
    def dim(self) -> int:
        return self.shape.dim - len(self.design)

    def lifted(self, points: Floats) -> Floats:
        """Points of the random variables, as the whole model takes them."""
        return np.hstack([points, np.tile(self.design, (len(points), 1))]) if self.design else points

    def g(self, components: Floats) -> Floats:
        return combined(self.shape, components) if self.mode is None else components[:, self.mode]

    def occurs(self, components: Floats) -> np.ndarray:
        return self.g(components) <= self.threshold

    def shown_by(self, training: TrainingSet, level: int) -> np.ndarray:
        """Which of the solves show it, or nearly it."""
        is_near = (np.abs(training.points[:, self.dim :] - self.design) <= self.nearby).all(axis=1)
        return is_near & (training.g(level) <= self.threshold)


@dataclass(frozen=True)
class PredictedEvent:
    """A *margin* is the predicted distance from failure in standard deviations: the U function, with its sign.

    Echard, Gayton and Lemaire, "AK-MCS: an active learning reliability method combining Kriging and Monte Carlo
    simulation".
    """

    event: Event
    surrogate: FittedSurrogate

    def margin(self, prediction: Prediction) -> Floats:
        return self.event.g(self._excess(prediction) / prediction.deviations)

    def margins(self, points: Floats) -> Floats:
        """A column for each phase."""
        return margins_of([self.event], self.surrogate, points)[0]

    def lowered(self, points: Floats, deviations: float) -> Floats:
        """The prediction, on the surrogate's own scale and lowered by so many deviations. It fails at zero."""
        blocks = (phases[0] for phases in self.surrogate.predict(self.event.lifted(points)))
        lowered = [self.event.g(self._excess(one) - deviations * one.deviations) for one in blocks]
        return np.concatenate([np.empty(0), *lowered])

    def correlations(self, points: Floats) -> Floats:
        rows = self.event.lifted(points)
        prediction = self.surrogate.first.predict(rows)
        components = deciding(self.event.shape, self._excess(prediction) / prediction.deviations)
        return self.surrogate.first.correlations(rows, components)

    def unexpected_failures(self, training: TrainingSet, if_safe: float, if_failing: float) -> list[int]:
        """Failed solves that lie so many deviations below what the others predict, by whether that is safe or not."""
        surrogate, rows, level = self.surrogate, self.surrogate.rows, self.surrogate.levels[0]
        components, predicted = training.components[level][rows], surrogate.first.left_out()
        shortfalls = -surrogate.first.residuals(components, predicted.means)
        # A model that is nearly exact has next to no deviation, and then a slight miss is no sign of another region.
        residuals = np.where(shortfalls > 0.1 * np.abs(self._excess(predicted)), shortfalls / predicted.deviations, 0)
        residuals = residuals[np.arange(len(rows)), deciding(self.event.shape, components)]
        is_unexpected = residuals > np.where(self.margin(predicted) > 0, if_safe, if_failing)
        return sorted(rows[is_unexpected & self.event.shown_by(training, level)[rows]].tolist())

    def _excess(self, prediction: Prediction) -> Floats:
        return prediction.means - self.surrogate.warped(self.event.threshold)


def margins_of(events: Sequence[Event], surrogate: FittedSurrogate, points: Floats) -> list[Floats]:
    """Of events with the same design, from one prediction."""
    views = [PredictedEvent(event, surrogate) for event in events]
    blocks = [
        [[view.margin(prediction) for prediction in phases] for view in views]
        for phases in surrogate.predict(events[0].lifted(points))
    ]
    return [margins.T for margins in np.concatenate(blocks, axis=2)]
