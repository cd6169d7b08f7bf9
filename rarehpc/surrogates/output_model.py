"""A model of limits: a regression of the solver's outputs over the solver's inputs, and the limits applied exactly."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.errors import InputError
from rarehpc.model.limits import Limits
from rarehpc.model.outputs import Outputs
from rarehpc.model.problem import Shape
from rarehpc.surrogates.features import Features
from rarehpc.surrogates.input_table import SomeInputs
from rarehpc.surrogates.model import Data, Model, Prediction, Regressor
from rarehpc.surrogates.regression import typical_sizes


@dataclass(frozen=True)
class OutputSettings:
    longest: int = 64  # elements of an output that are each learnt
    blocks: int = 16  # along a longer one, whose least and largest values are learnt in its place
    step: float = 2.0  # deviations by which an output is moved, to see what that does to the limits
    nearest: int = 5  # solves, that show the outputs' values at failure


OUTPUTS = OutputSettings()


class _Layout:
    """Named outputs as the columns of one table, less their values near failure, where a warp has its middle."""

    def __init__(self, outputs: Outputs, near_failure: Indices) -> None:
        self._shapes = {name: values.shape[1:] for name, values in outputs.items()}
        table = np.hstack([values.reshape(len(values), -1) for values in outputs.values()])
        self._centres = np.median(table[near_failure], axis=0)
        self.table = table - self._centres
        ends = np.cumsum([math.prod(shape) for shape in self._shapes.values()])
        self.columns = dict(zip(outputs, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))

    def outputs(self, table: Floats) -> Outputs:
        values = table + self._centres
        return {name: values[:, self.columns[name]].reshape(-1, *shape) for name, shape in self._shapes.items()}


class OutputRegressor:
    """Where the outputs cannot stand for the limits, as when some solves have none, the limits are learnt directly."""

    def __init__(self, shape: Shape, regressor: Regressor, settings: OutputSettings = OUTPUTS) -> None:
        assert shape.limits is not None
        self.limits: Limits = shape.limits
        self.settings, self._regressor = settings, regressor
        self.of_solver = SomeInputs(shape.to_physical, shape.dim, self.limits.solver_columns)
        self.of_limits = SomeInputs(shape.to_physical, shape.dim, self.limits.input_columns)
        self._features = Features(max(len(self.of_solver.variables), 1), self.of_solver.of_variables)

    def __call__(self, data: Data, previous: Model | None = None) -> Model:
        """A long output is learnt by blocks or as a whole, whichever predicts the solves better."""
        is_long = any(_is_long(values, self.settings) for values in data.outputs.values())
        models = []
        for blocks in (self.settings.blocks, 1) if is_long else (1,):
            outputs = {name: _shortened(values, blocks, self.settings) for name, values in data.outputs.items()}
            if self._stand_for_limits(outputs, data):
                models.append(self._fit(outputs, data, previous))
        if not models:
            return self._regressor(data, None if isinstance(previous, OutputModel) else previous)
        return min(models, key=lambda model: _left_out_error(model, data)) if len(models) > 1 else models[0]

    def _fit(self, outputs: Outputs, data: Data, previous: Model | None) -> "OutputModel":
        distances = np.abs(data.values - data.centre)
        nearest = np.argsort((distances / typical_sizes(distances)).min(axis=1))[: self.settings.nearest]
        layout, variables = _Layout(outputs, nearest), self.of_solver.variables
        directions = data.features.directions[:, variables]
        features = self._features.along(directions[directions.any(axis=1)])
        inner = Data(features, data.points[:, variables], layout.table, alike=tuple(layout.columns.values()))
        model = self._regressor(inner, previous.of_outputs if isinstance(previous, OutputModel) else None)
        return OutputModel(self, model, layout, data)

    def _stand_for_limits(self, outputs: Outputs, data: Data) -> bool:
        has_values = len(outputs) == len(self.limits.outputs) and all(
            np.isfinite(one).all() for one in outputs.values()
        )
        if not (has_values and len(self.of_solver.variables) and np.isfinite(data.values).all()):
            return False
        if all(values is data.outputs[name] for name, values in outputs.items()):
            return True
        x = self.of_limits.rows(data.points)
        try:
            return np.allclose(self.limits.components(x, outputs), self.limits.components(x, data.outputs), atol=0)
        except InputError:  # it asks for an element by its number
            return False


class OutputModel(Model):
    """Its columns are the limits. A limit's deviation is the distance from its zero, over that in the outputs' own."""

    def __init__(self, regressor: OutputRegressor, of_outputs: Model, layout: _Layout, data: Data) -> None:
        self._regressor, self.of_outputs, self._layout, self._points = regressor, of_outputs, layout, data.points
        self._units = typical_sizes(data.values - np.median(data.values, axis=0))  # so that no limit hides another

    def predict(self, points: Floats) -> Prediction:
        return self._of_limits(points, self.of_outputs.predict(points[:, self._regressor.of_solver.variables]))

    def left_out(self) -> Prediction:
        return self._of_limits(self._points, self.of_outputs.left_out())

    def correlations(self, points: Floats, columns: Indices) -> Floats:
        """Those of the first output that the limit names, and of its deciding element if both have one shape."""
        limits, own = self._regressor.limits, points[:, self._regressor.of_solver.variables]
        means = self._outputs(self.of_outputs.predict(own).means)
        elements, deciding = limits.elements(self._regressor.of_limits.rows(points), means), np.zeros(len(points), int)
        for number, limit in enumerate(limits.names):
            if used := [self._layout.columns[name] for name in limits.uses(limit) if name in means]:
                rows = columns == number
                is_elementwise = len(used[0]) == elements[number].shape[1]
                deciding[rows] = used[0][elements[number][rows].argmin(axis=1) if is_elementwise else 0]
        return self.of_outputs.correlations(own, deciding)

    def warped(self, values: Floats) -> Floats:
        return values / self._units

    def unwarped(self, warped: Floats) -> Floats:
        return warped * self._units

    def _of_limits(self, points: Floats, predicted: Prediction) -> Prediction:
        limits, x, step = self._regressor.limits, self._regressor.of_limits.rows(points), self._regressor.settings.step
        middle = self._outputs(predicted.means)
        below, above = (self._outputs(predicted.means + side * step * predicted.deviations) for side in (-1, 1))
        elements = list(map(_finite, limits.elements(x, middle)))
        variances = [np.zeros(own.shape) for own in elements]
        for name in middle:
            moves = [limits.elements(x, middle | {name: moved}) for moved in _moved(below[name], above[name])]
            for variance, own, moved in zip(variances, elements, zip(*moves, strict=True), strict=True):
                towards_zero = np.nan_to_num(np.where(own > 0, own - moved, moved - own), nan=0, posinf=0, neginf=0)
                variance += (np.clip(towards_zero.max(axis=0), 0, 1e100) / step) ** 2
        means, deviations = zip(*map(_least, elements, variances), strict=True)
        return Prediction(np.column_stack(means) / self._units, np.column_stack(deviations) / self._units)

    def _outputs(self, warped: Floats) -> Outputs:
        return self._layout.outputs(self.of_outputs.unwarped(warped))


def _moved(below: Floats, above: Floats) -> Iterator[Floats]:
    """An output's elements all together; then every other one against the rest, which shows in their differences."""
    yield from (below, above)
    if below[0].size > 1:
        is_odd = np.indices(below.shape[1:]).sum(axis=0) % 2 == 1
        yield from (np.where(is_odd, below, above), np.where(is_odd, above, below))


def _least(elements: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """The least element, with the deviation that gives it the least margin of any."""
    elements = np.where(elements == 0, -1e-100, elements)
    margins = elements / np.maximum(np.sqrt(variances), 1e-9 * np.abs(elements))
    return elements.min(axis=1), elements.min(axis=1) / margins.min(axis=1)


def _finite(elements: Floats) -> Floats:
    """A prediction may leave a limit's domain, as under a root. That counts as a failure, so that solves go there."""
    return np.clip(np.where(np.isnan(elements), 0, elements), -1e100, 1e100)


def _left_out_error(model: Model, data: Data) -> float:
    return float(np.median(np.abs(model.residuals(data.values, model.left_out().means)), axis=0).sum())


def _is_long(values: Floats, settings: OutputSettings) -> bool:
    return values[0].size > settings.longest and max(values.shape[1:]) > 2 * settings.blocks


def _shortened(values: Floats, blocks: int, settings: OutputSettings) -> Floats:
    """A long output as the extremes of each block along its longest axis, such as a history's peaks."""
    if not _is_long(values, settings):
        return values
    axis = 1 + int(np.argmax(values.shape[1:]))
    starts = np.linspace(0, values.shape[axis], blocks, endpoint=False).astype(int)
    return np.concatenate([extreme.reduceat(values, starts, axis) for extreme in (np.minimum, np.maximum)], axis)
