"""Far solves that failed against all expectation. Each may be the only sign of another failure region.

A regression explains such a point as a small island, far out where it does not matter. The region may as well reach
much further in. So the failure stays unexplained until the surrogate has failures there that count, or until its own
tangent plane shows it to be remote.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from rarehpc.arrays import Floats, Indices
from rarehpc.estimators.active_learning.candidates import Candidates
from rarehpc.estimators.active_learning.events import Event, PredictedEvent
from rarehpc.estimators.protocol import Estimate
from rarehpc.sampling.subspace import WHOLE_SPACE
from rarehpc.surrogates.classification import is_pass_or_fail
from rarehpc.surrogates.training_set import TrainingSet


@dataclass(frozen=True)
class FollowUpSettings:
    relevant: float = 1.2  # by which a region may lie beyond the known failures, and still add a hundredth to P
    slack: float = 0.3  # by which a failure may fall short of a tangent plane
    difference_step: float = 0.2  # wide, since far out a model may be rough
    slight_residual: float = 1.0  # deviations below its prediction, from which a failure is unexpected
    clear_residual: float = 3.5  # the same with many inputs, where following one up is costly
    rough_cov: float = 0.1  # at which signs alone have not yet shown the boundary
    room: float = 10.0  # times the estimate, for a region that one exploration point has hit; and again for each more
    most_hits: int = 3
    unpredicted_hits: float = 0.5  # as which such a failure counts that the other solves merely do not predict
    apart_hits: float = 0.3  # and one that merely lies apart; that is room for twice the estimate
    usual_misses: float = 0.045  # of the exploration points; so far out, no surrogate is exact


FOLLOW_UP = FollowUpSettings()


class UnexplainedFailures:
    """`rows` are theirs in the training set."""

    def __init__(self, training: TrainingSet, level: int, settings: FollowUpSettings = FOLLOW_UP) -> None:
        self._training, self._level, self._settings = training, level, settings
        self.rows: list[int] = []
        self._apart = 0  # of those: confirmed by their neighbours, or not joined to the known failures
        self._neighbours: dict[int, Indices] = {}  # that give a failure's slope, until they are judged
        self._followed: set[int] = set()
        self._planes: dict[int, tuple[Floats, float]] = {}  # tangent at a failure: normal . u > offset fails
        self._flat: set[int] = set()  # failures beyond a jump of g, where a regression cannot find the edge
        self._probes: list[Floats] = []

    def update(self, predicted: PredictedEvent, candidates: Candidates, distance: float) -> None:
        """`distance` is that of the known failures."""
        training, settings, event = self._training, self._settings, predicted.event
        points, limit = training.points[:, : event.dim], distance + settings.relevant
        for row, neighbours in self._neighbours.items():
            if self._has_only_signs:
                probes = self._by_signs(event, row, neighbours)
            else:
                probes = self._by_slope(event, row, neighbours, distance)
            self._probes += [np.append(probe, training.points[row, event.dim :]) for probe in probes]
        self._neighbours = {}
        clear = predicted.unexpected_failures(training, settings.clear_residual, settings.clear_residual)
        if event.dim <= WHOLE_SPACE:
            unexpected = predicted.unexpected_failures(training, settings.slight_residual, settings.clear_residual)
        else:
            unexpected = predicted.unexpected_failures(training, settings.clear_residual, np.inf)
        remote = [(normal, offset - settings.slack) for normal, offset in self._planes.values() if offset > limit]

        def is_explained(row: int) -> bool:
            # A point that the surrogate chose lies among the samples of a correction, unless it is unusually far out.
            others = 0 if training.is_exploration[row] else event.dim - 1
            is_near = points[row] @ points[row] <= limit**2 + others
            if is_near or any(normal @ points[row] > edge for normal, edge in remote):
                return True
            if row in self._planes:
                return self._is_known_beyond(*self._planes[row], candidates)
            # Any but an exploration point was solved because its sign was uncertain, so a slight surprise says little.
            is_odd = row in unexpected and (training.is_exploration[row] or row in clear)
            return not (row in self._flat or is_odd) and _is_joined(points[row], predicted, candidates)

        new = [row for row in unexpected if row not in self._followed and row not in self.rows]
        self.rows = [row for row in [*self.rows, *new] if not is_explained(row)]
        confirmed = self._flat | self._planes.keys()
        self._apart = sum(row in confirmed or not _is_joined(points[row], predicted, candidates) for row in self.rows)

    def leave_out(self, rows: Iterable[int]) -> None:
        """Solves of a correction: each has its weight in the estimate, however unexpected it was."""
        self._followed.update(rows)

    def follow_up(self, event: Event, most: int) -> Indices:
        """Adds at most so many points to the training set that would tell more, and returns their rows."""
        training = self._training
        rows = training.add(np.reshape(self._probes[:most], (-1, training.shape.dim)))
        self._probes = []
        row = next((row for row in self.rows if row not in self._followed), None)
        if row is None or len(rows) + event.dim > most:
            return rows
        point, axes = training.points[row], np.eye(event.dim, training.shape.dim)
        if self._has_only_signs:  # each input in turn goes back to its median
            neighbours = training.add(point * (1 - axes))
        else:
            neighbours = training.add(point + self._settings.difference_step * axes)
            training.aside.update(neighbours.tolist())
        self._neighbours[row] = neighbours
        self._followed.add(row)
        return np.append(rows, neighbours)

    def widened(self, event: Event, estimate: Estimate, suspected: float = 0.0) -> Estimate:
        """With room in its interval for a region behind the unexplained failures, or for the `suspected` one."""
        hits, training, settings = max(self._apart, suspected), self._training, self._settings
        if self._has_only_signs and estimate.cov > settings.rough_cov:  # any far failure may be such a one
            hits = max(hits, int(np.any(event.shown_by(training, self._level) & training.is_exploration)))
        high = estimate.interval[1] + settings.room ** min(hits, settings.most_hits) * estimate.probability
        return replace(estimate, interval=(estimate.interval[0], min(high, 1.0))) if hits else estimate

    def suspected(self, predicted: PredictedEvent, candidates: Candidates, is_rough: bool) -> float:
        """Weaker signs of a hidden region, counted in unexplained failures.

        Little surprises a surrogate that `is_rough`, so there a failure that lies apart from the known ones is a sign.
        """
        training, event = self._training, predicted.event
        far = training.points[event.shown_by(training, self._level) & training.is_exploration, : event.dim]
        is_apart = is_rough and not all(_is_joined(point, predicted, candidates) for point in far)
        return max(self._unpredicted(predicted) * self._settings.unpredicted_hits, is_apart * self._settings.apart_hits)

    def _unpredicted(self, predicted: PredictedEvent) -> int:
        """Exploration points that failed where the other solves say safe, beyond the few that any surrogate has."""
        training, surrogate = self._training, predicted.surrogate
        failed = (predicted.event.shown_by(training, self._level) & training.is_exploration)[surrogate.rows]
        count = np.sum(failed & (predicted.margin(surrogate.first.left_out()) > 0))
        return max(int(count) - max(2, round(self._settings.usual_misses * training.is_exploration.sum())), 0)

    @property
    def _has_only_signs(self) -> bool:
        return is_pass_or_fail(self._training.solved(self._level))

    def _by_signs(self, event: Event, row: int, neighbours: Indices) -> list[Floats]:
        """Nearer failures are likely where the inputs that this one can do without are at their medians."""
        point = self._training.points[row, : event.dim]
        needed = point * ~(self._training.g(self._level)[neighbours] <= event.threshold)
        return [(point + needed) / 2, needed, 0.8 * needed] if needed.any() else [0.75 * point, 0.5 * point]

    def _by_slope(self, event: Event, row: int, neighbours: Indices, distance: float) -> list[Floats]:
        """The tangent plane there is remote, or the way to its nearest point is worth a few solves."""
        point, settings = self._training.points[row, : event.dim], self._settings
        values = self._training.g(self._level) - event.threshold
        value, beside = values[row], values[neighbours]
        if not np.isfinite([value, *beside]).all():
            return []
        if np.all((beside == value) | (beside > 0)) and np.any(beside == value):
            self._flat.add(row)
            return []
        slope = (beside - value) / settings.difference_step
        if not 0 < (steepness := float(np.linalg.norm(slope))) < np.inf:
            return []
        normal = -slope / steepness
        offset = float(normal @ point + value / steepness)
        self._planes[row] = normal, offset
        if offset > distance + settings.relevant:
            return []
        nearest = max(offset + settings.slack, distance) * normal
        return [nearest, (point + nearest) / 2, (point + 3 * nearest) / 4]

    def _is_known_beyond(self, normal: Floats, offset: float, candidates: Candidates) -> bool:
        """Whether the surrogate has a fair share of its failures beyond this plane, and so knows the region there."""
        is_beyond = candidates.points @ normal > offset - self._settings.slack
        beyond = np.mean(candidates.ratios * (candidates.margins[:, 0] < 0) * is_beyond)
        return bool(beyond > min(0.1 * candidates.probability(), 0.3 * ndtr(-offset)))


def _is_joined(point: Floats, predicted: PredictedEvent, candidates: Candidates) -> bool:
    """Whether the surrogate fails all the way from this point to failures that carry a share of P."""
    weights = candidates.ratios * (candidates.margins[:, 0] < 0)
    typical = candidates.points[weights > 0.01 * weights.mean()]
    if not len(typical):
        return True  # nothing is known yet, so it is the only region
    ends = typical[np.argsort(-typical @ point / np.linalg.norm(typical, axis=1))[:5]]
    ways = point + np.linspace(0.1, 0.9, 9)[:, None, None] * (ends - point)
    failing = predicted.lowered(ways.reshape(-1, len(point)), 0.0).reshape(len(ways), -1) <= 0
    return bool(failing.all(axis=0).any())
