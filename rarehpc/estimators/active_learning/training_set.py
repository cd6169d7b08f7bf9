"""The solves that a run has, on each of the levels that it uses."""

import numpy as np
from scipy.special import ndtr

from rarehpc.arrays import Floats, Indices
from rarehpc.estimators.protocol import Asking, Request, Solves
from rarehpc.model.problem import Shape
from rarehpc.model.system import stack_components
from rarehpc.sampling.density import squared_norms

FEW_INPUTS = 12
_RANK_SLACK = 0.3


class TrainingSet:
    """One row for each point. `values[level]` has its components, and NaN where it has not been solved there."""

    def __init__(self, shape: Shape, predictions: list[Floats] | None = None) -> None:
        self._shape, self._predictions = shape, [] if predictions is None else predictions
        self.centre = 0.0  # that is taken off every value, so that a threshold other than zero decides failure
        self.points = np.empty((0, shape.dim))
        self.spreads = np.empty(0)  # of the normal that a point of the design came from; 0 for the others
        self.values = [np.empty((0, 1)) for _ in shape.dims]
        self.gradients = np.empty((0, shape.dim))  # of length one
        self.aside: set[int] = set()  # rows so close to another that they would mislead a regression about its noise
        self.cost, self.calls = 0.0, 0

    def add(self, points: Floats, spreads: Floats | float = 0.0) -> Indices:
        rows = np.arange(len(points)) + len(self.points)
        self.points = np.vstack([self.points, points])
        self.spreads = np.append(self.spreads, np.broadcast_to(spreads, len(points)))
        self.values = [np.vstack([old, np.full((len(points), old.shape[1]), np.nan)]) for old in self.values]
        return rows

    def take_in(self, solves: Solves, is_paid: bool) -> None:
        """Solves from before this run. A point that another level has already is recognised by its first inputs."""
        if not is_paid:  # a regression that cannot take all keeps the latest, so those nearest to g = 0 go last
            order = np.argsort(-np.abs(combined(self._shape, solves.components) - self.centre), kind="stable")
            solves = Solves(solves.points[order], solves.level, solves.components[order])
        shared, dim = self._shape.dims[0], solves.points.shape[1]
        unsolved = np.flatnonzero(~self.has(solves.level))
        places = {self.points[row, :shared].tobytes(): row for row in unsolved}
        rows = np.array([places.pop(point[:shared].tobytes(), -1) for point in solves.points], dtype=int)
        rows[rows < 0] = self.add(np.zeros((int(np.sum(rows < 0)), self._shape.dim)))
        self.points[rows, :dim] = solves.points
        self._record(rows, solves.level, solves.components)
        if is_paid:
            self._charge(rows, solves.level)

    def find(self, points: Floats) -> Indices:
        """The row of each point, as another processor may have rounded it; -1 where there is none."""
        shared = min(self._shape.dims[0], 3)
        places = {tuple(point): row for row, point in enumerate(self.points[:, :shared].round(7))}
        return np.array([places.get(tuple(point), -1) for point in points[:, :shared].round(7)], dtype=int)

    def solve(self, rows: Indices, level: int, is_tolerant: bool) -> Asking[None]:
        points = self.points[rows, : self._shape.dims[level]]
        self._record(rows, level, (yield Request(points, level, tolerant=is_tolerant, components=True)))
        self._charge(rows, level)

    def differentiate(self, rows: Indices, level: int) -> Asking[None]:
        dim = self._shape.dims[level]
        gradients = yield Request(self.points[rows, :dim], level, gradient=True, tolerant=True)
        self._charge(rows, level)
        largest = np.abs(gradients).max(axis=1, initial=0)
        is_usable = np.isfinite(largest) & (largest > 0)
        gradients = gradients[is_usable] / largest[is_usable, None]
        gradients /= np.sqrt(squared_norms(gradients))[:, None]
        self.gradients = np.vstack([self.gradients, np.pad(gradients, ((0, 0), (0, self._shape.dim - dim)))])

    def recentre(self, centre: float) -> None:
        self.values, self.centre = [values + (self.centre - centre) for values in self.values], centre

    def note_predictions(self, predicted: Floats, solved: Floats) -> None:
        self._predictions.append(np.column_stack([predicted, solved]) + self.centre)

    def has(self, level: int) -> np.ndarray:
        return ~np.isnan(self.values[level]).any(axis=1)

    def solved(self, level: int) -> Floats:
        return self.values[level][self.has(level)]

    def expected_hits(self, distance: float) -> float:
        """How many of the trial points would land in an unknown failure region with a flat boundary this far out."""
        return float(ndtr(-distance / self.spreads[self.spreads > 0]).sum())

    def is_misled_by(self, level: int) -> bool:
        """Whether points that fail on the finest level are not among the lowest on this one."""
        finest = self._shape.finest
        rows = self.has(level) & self.has(finest) & (self.spreads > 0)
        if not rows.any():
            return False
        ranks = np.argsort(np.argsort(combined(self._shape, self.values[level][rows]))) / rows.sum()
        failed = self.fails(finest)[rows]
        return bool(np.any(ranks[failed] > failed.mean() + _RANK_SLACK))

    def fails(self, level: int) -> np.ndarray:
        failed, solved = np.zeros(len(self.points), bool), self.has(level)
        if solved.any():
            failed[solved] = combined(self._shape, self.values[level][solved]) <= 0
        return failed

    def _charge(self, rows: Indices, level: int) -> None:
        self.cost += len(rows) * self._shape.costs[level]
        self.calls += len(rows)

    def _record(self, rows: Indices, level: int, components: Floats) -> None:
        if components.shape[1] > self.values[level].shape[1]:  # the first news of a system's size
            self.values = [stack_components([old, components[:0]]) for old in self.values]
        self.values[level][rows] = components - self.centre


def combined(shape: Shape, components: Floats) -> Floats:
    return components[:, 0] if shape.system is None else shape.system.values(components)


def deciding(shape: Shape, components: Floats) -> Indices:
    return np.zeros(len(components), int) if shape.system is None else shape.system.deciding(components)
