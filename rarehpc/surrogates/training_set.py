"""The solves that a run can learn from, on each level."""

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.model.outputs import Outputs, stack_outputs
from rarehpc.model.problem import Shape
from rarehpc.model.system import stack_components
from rarehpc.sampling.density import squared_norms


class TrainingSet:
    """One row for each point. `components[level]` has NaN where it has not been solved on that level."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self.points = np.empty((0, shape.dim))
        self.is_exploration = np.empty(0, bool)  # or of the initial design: the surrogate has not chosen it
        self.components = [np.empty((0, 1)) for _ in shape.dims]
        self._outputs: list[dict[int, Outputs]] = [{} for _ in shape.dims]  # by row, since some are long
        self.gradients = np.empty((0, shape.dim))  # of length one
        self.aside: set[int] = set()  # rows so close to another that they would mislead a regression about its noise
        self.known = 0  # solves of the finest level that were made elsewhere
        self.cost, self.calls = 0.0, 0  # of the others

    @property
    def has_kept_outputs(self) -> bool:
        """Whether it began with a solver's outputs, as a changed question does."""
        return bool(self.known and self.shape.limits and self.shape.limits.outputs)

    def add(self, points: Floats, is_exploration: bool = False) -> Indices:
        rows = np.arange(len(points)) + len(self.points)
        self.points = np.vstack([self.points, points])
        self.is_exploration = np.append(self.is_exploration, np.full(len(points), is_exploration))
        self.components = [np.vstack([old, np.full((len(points), old.shape[1]), np.nan)]) for old in self.components]
        return rows

    def record(self, rows: Indices, level: int, components: Floats, outputs: Outputs, is_paid: bool = True) -> None:
        if components.shape[1] > self.components[level].shape[1]:  # the first news of a system's size
            self.components = [stack_components([old, components[:0]]) for old in self.components]
        self.components[level][rows] = components
        for place, row in enumerate(rows.tolist() if outputs else ()):
            self._outputs[level][row] = {name: values[place : place + 1] for name, values in outputs.items()}
        if is_paid:
            self._charge(len(rows), level)
        elif level == self.shape.finest:
            self.known += int(self.has(level)[rows].sum())

    def record_gradients(self, gradients: Floats, level: int) -> None:
        self._charge(len(gradients), level)
        largest = np.abs(gradients).max(axis=1, initial=0)
        is_usable = np.isfinite(largest) & (largest > 0)
        gradients = gradients[is_usable] / largest[is_usable, None]
        gradients /= np.sqrt(squared_norms(gradients))[:, None]
        unseen = self.shape.dim - gradients.shape[1]
        self.gradients = np.vstack([self.gradients, np.pad(gradients, ((0, 0), (0, unseen)))])

    def take_in(self, points: Floats, level: int, components: Floats, outputs: Outputs, is_paid: bool) -> None:
        """Solves from before this run. A point that another level has already is recognised by its first inputs."""
        shared = self.shape.dims[0]
        places = {self.points[row, :shared].tobytes(): row for row in np.flatnonzero(~self.has(level))}
        rows = np.array([places.pop(point[:shared].tobytes(), -1) for point in points], dtype=int)
        rows[rows < 0] = self.add(np.zeros((int(np.sum(rows < 0)), self.shape.dim)))
        self.points[rows, : points.shape[1]] = points
        self.record(rows, level, components, outputs, is_paid)

    def find(self, points: Floats) -> Indices:
        """The row of each point, as another processor may have rounded it; -1 where there is none."""
        shared = min(self.shape.dims[0], 3)
        places = {tuple(point): row for row, point in enumerate(self.points[:, :shared].round(7))}
        return np.array([places.get(tuple(point), -1) for point in points[:, :shared].round(7)], dtype=int)

    def has(self, level: int) -> np.ndarray:
        return ~np.isnan(self.components[level]).any(axis=1)

    def solved(self, level: int) -> Floats:
        return self.components[level][self.has(level)]

    def outputs(self, rows: Indices, level: int) -> Outputs:
        """The solver's, as far as the limits use them."""
        return stack_outputs([self._outputs[level].get(row, {}) for row in rows.tolist()], [1] * len(rows))

    def g(self, level: int) -> Floats:
        """Of every row; NaN where it has not been solved."""
        values, is_solved = np.full(len(self.points), np.nan), self.has(level)
        if is_solved.any():
            values[is_solved] = combined(self.shape, self.components[level][is_solved])
        return values

    def _charge(self, calls: int, level: int) -> None:
        self.cost += calls * self.shape.costs[level]
        self.calls += calls


def combined(shape: Shape, components: Floats) -> Floats:
    """The g of each row of components."""
    return components[:, 0] if shape.system is None else shape.system.values(components)


def deciding(shape: Shape, components: Floats) -> Indices:
    """The component that is that g."""
    return np.zeros(len(components), int) if shape.system is None else shape.system.deciding(components)
