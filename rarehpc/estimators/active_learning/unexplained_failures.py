"""Far solves that failed against all expectation. Each may be the only sign of another failure region.

A regression explains such a point as a small island, far out where it does not matter. The region may as well reach
much further in, so the lead stays open until the regression has failures there that count, or until the
lead's own slope shows it to be remote.
"""

from dataclasses import replace

import numpy as np
from scipy.special import gammaincinv, ndtr

from rarehpc.arrays import Floats
from rarehpc.estimators.active_learning.candidates import Candidates, Predicting
from rarehpc.estimators.active_learning.training_set import FEW_INPUTS, TrainingSet, combined
from rarehpc.estimators.protocol import Estimate
from rarehpc.model.problem import Shape
from rarehpc.surrogates.classification import is_pass_or_fail

_RELEVANT = 1.2  # by which a region may lie beyond the known failures, and still add a hundredth to P
_SLACK = 0.3  # by which a failure may fall short of a tangent plane
_STEP = 0.2
_CLEAR = 3.5  # deviations, by which a failure lies below its prediction
_DISTANCES = np.linspace(0, 10, 101)
_ROUGH = 0.1  # a CoV at which signs alone have not yet shown the boundary
_MOST_ROOM = 10.0  # times the estimate; few trial points bound next to nothing
_WAY = np.linspace(0.1, 0.9, 9)


class UnexplainedFailures:
    """The evidence's points may have a column beyond the shape's inputs. A lead's neighbours then share its value."""

    def __init__(self, shape: Shape, training: TrainingSet, level: int) -> None:
        self._shape, self._training, self._level = shape, training, level
        self.open: list[int] = []  # rows of the evidence
        self._apart = 0  # open leads that their neighbours confirm, or that no failures join to the known ones
        self._seen: set[int] = set()
        self._measured: dict[int, np.ndarray] = {}  # the rows of the neighbours that give a lead's slope
        self._planes: dict[int, tuple[Floats, float]] = {}  # tangent at a lead: normal . u > offset fails
        self._flat: set[int] = set()  # leads beyond a jump of g, where a regression cannot find the edge
        self._probes: list[Floats] = []

    def update(self, surrogate: Predicting, candidates: Candidates, distance: float) -> None:
        """`distance` is that of the known failures."""
        points = self._training.points[:, : self._shape.dim]
        for row in list(self._measured):
            neighbours = self._measured.pop(row)
            if self._has_only_signs:
                self._draw_in(row, neighbours)
            else:
                self._judge(row, neighbours, distance)
        # Following a lead takes a solve for each input, so with many inputs only a clear one is worth it.
        if_safe, if_failing = (1.0, _CLEAR) if self._shape.dim <= FEW_INPUTS else (_CLEAR, np.inf)
        unexpected = surrogate.unexpected_failures(if_safe, if_failing)
        clear = surrogate.unexpected_failures(_CLEAR, _CLEAR)
        new = [row for row in unexpected if row not in self._seen and row not in self.open]

        def is_settled(row: int) -> bool:
            if np.linalg.norm(points[row]) <= distance + _RELEVANT:
                return True
            remote = [plane for plane in self._planes.values() if plane[1] > distance + _RELEVANT]
            if any(normal @ points[row] > offset - _SLACK for normal, offset in remote):
                return True
            if row in self._flat:
                return False
            if row in self._planes:
                return _fails_beyond(*self._planes[row], candidates)
            # Any but a trial point was solved because its sign was in doubt, so a slight surprise says little.
            is_odd = row in unexpected and (self._training.spreads[row] > 0 or row in clear)
            return not is_odd and _is_joined(points[row], surrogate, candidates)

        self.open = [row for row in [*self.open, *new] if not is_settled(row)]
        measured = self._flat | self._planes.keys()
        self._apart = sum(row in measured or not _is_joined(points[row], surrogate, candidates) for row in self.open)

    def follow_up(self, most: int) -> np.ndarray:
        """Adds at most so many points to the evidence that would tell more, and returns their rows."""
        training, dim = self._training, self._shape.dim
        rows = training.add(np.reshape(self._probes[:most], (-1, training.points.shape[1])))
        self._probes.clear()
        fresh = [row for row in self.open if row not in self._seen]
        if fresh and len(rows) + dim <= most:
            lead, point = fresh[0], training.points[fresh[0]]
            axes = np.eye(dim, len(point))
            if self._has_only_signs:  # each input in turn goes back to its median
                self._measured[lead] = training.add(point * (1 - axes))
            else:
                self._measured[lead] = training.add(point + _STEP * axes)
                training.aside.update(self._measured[lead].tolist())
            self._seen.add(lead)
            rows = np.append(rows, self._measured[lead])
        return rows

    def widened(self, estimate: Estimate) -> Estimate:
        """With room in its interval for a region behind the open leads.

        It is taken to be a corner, which half as many trial points hit as a plane, and as near as so few hits allow.
        """
        count, training = self._apart, self._training
        if self._has_only_signs and estimate.cov > _ROUGH:  # any trial point that failed may be such a lead
            count = max(count, int(np.sum(training.fails(self._level) & (training.spreads > 0))))
        if not (count and estimate.probability > 0):
            return estimate
        hits = 2 * gammaincinv(count + 1, 0.975)
        nearest = next((one for one in _DISTANCES if training.expected_hits(one) <= hits), _DISTANCES[-1])
        low, high = estimate.interval
        room = min(float(ndtr(-nearest)), _MOST_ROOM * estimate.probability)
        return replace(estimate, interval=(low, min(high + room, 1.0)))

    @property
    def _has_only_signs(self) -> bool:
        return is_pass_or_fail(self._training.solved(self._level))

    def _draw_in(self, row: int, neighbours: np.ndarray) -> None:
        """Nearer failures are likely where the inputs that the lead can do without are at their medians."""
        point, rest = np.split(self._training.points[row], [self._shape.dim])
        needed = point * ~self._training.fails(self._level)[neighbours]
        probes = [(point + needed) / 2, needed, 0.8 * needed] if needed.any() else [0.75 * point, 0.5 * point]
        self._probes += [np.append(probe, rest) for probe in probes]

    def _judge(self, row: int, neighbours: np.ndarray, distance: float) -> None:
        """By the tangent plane there: it is remote, or its nearest point is worth a solve."""
        point, rest = np.split(self._training.points[row], [self._shape.dim])
        values = self._training.values[self._level][[row, *neighbours]]
        if not np.isfinite(values).all():
            return
        value, beside = combined(self._shape, values[:1])[0], combined(self._shape, values[1:])
        if np.all((beside == value) | (beside > 0)) and np.any(beside == value):
            self._flat.add(row)
            return
        slope = (beside - value) / _STEP
        steepness = float(np.linalg.norm(slope))
        if not 0 < steepness < np.inf:
            return
        normal = -slope / steepness
        offset = float(normal @ point + value / steepness)
        self._planes[row] = normal, offset
        if offset > distance + _RELEVANT:
            return
        nearest = max(offset + _SLACK, distance) * normal
        self._probes += [
            np.append(probe, rest) for probe in (nearest, (point + nearest) / 2, (point + 3 * nearest) / 4)
        ]


def _fails_beyond(normal: Floats, offset: float, candidates: Candidates) -> bool:
    """Whether the surrogate has a fair share of its failures beyond this plane, and so knows the region there."""
    beyond = np.mean(
        candidates.ratios * (candidates.margins[:, 0] < 0) * (candidates.points @ normal > offset - _SLACK)
    )
    return bool(beyond > min(0.1 * candidates.probability(), 0.3 * ndtr(-offset)))


def _is_joined(point: Floats, surrogate: Predicting, candidates: Candidates) -> bool:
    """Whether the surrogate fails all the way from this point to failures that carry a share of P."""
    weights = candidates.ratios * (candidates.margins[:, 0] < 0)
    typical = candidates.points[weights > 0.01 * weights.mean()] if weights.any() else candidates.points[:0]
    ends = typical[np.argsort(-typical @ point / np.linalg.norm(typical, axis=1))[:5]]
    if not len(ends):
        return True  # nothing is known yet, so it is the only region
    ways = point + _WAY[:, None, None] * (ends - point)
    failing = surrogate.surface(ways.reshape(-1, len(point)), 0.0).reshape(len(_WAY), -1) <= 0
    return bool(failing.all(axis=0).any())
