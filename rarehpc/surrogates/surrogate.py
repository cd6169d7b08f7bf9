"""What the solves so far say about g on the finest level, and how far that can be trusted.

With levels, one model is of the first level, and one of the gap from each coarse level to the finest (Kennedy and
O'Hagan, "Predicting the output from a complex computer code when fast approximations are available"). In *phase* 0
nothing has been solved at a point. In phase k it has been solved on the k-th of the levels.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.model.problem import Shape
from rarehpc.surrogates.calibration import Calibration
from rarehpc.surrogates.classification import is_pass_or_fail
from rarehpc.surrogates.features import Features
from rarehpc.surrogates.model import Data, Model, Prediction, Regressor
from rarehpc.surrogates.regression import GaussianRegressor, most_for_tuning
from rarehpc.surrogates.training_set import TrainingSet, combined, deciding


@dataclass(frozen=True)
class FittedSurrogate:
    shape: Shape
    levels: list[int]
    calibrations: list[Calibration]  # of each model
    models: Sequence[Model] = ()  # of the first level, and of each gap
    rows: Indices = field(default_factory=lambda: np.empty(0, np.intp))  # that the first model is fitted to
    centre: float = 0.0  # the g at which failure is decided
    infinite: frozenset[int] = frozenset()  # infinite values whose signs it would have got wrong

    @property
    def first(self) -> Model:
        return self.models[0]

    def warped(self, threshold: float) -> Floats:
        return self.first.warped(np.full((1, 1), threshold))

    def predict(self, points: Floats) -> Iterator[list[Prediction]]:
        """Block by block, for each phase. Those past the first suppose that the solves will come out as predicted."""
        for block in self._blocks(points):
            first, *gaps = (self._calibrated(number, block) for number in range(len(self.models)))
            if gaps:
                first = Prediction(first.means + gaps[0].means, np.hypot(first.deviations, gaps[0].deviations))
            yield [first, *(Prediction(first.means, gap.deviations) for gap in gaps)]

    def predict_after(self, phase: int, points: Floats, components: Floats) -> Prediction:
        """Once the points have these values on the coarse level of that phase."""
        gap = self._calibrated(phase, points)
        return Prediction(self.first.warped(components) + gap.means, gap.deviations)

    def values(self, points: Floats) -> Floats:
        """The predicted g, on the first level."""
        means = np.vstack([self.first.predict(block).means for block in self._blocks(points)])
        return combined(self.shape, self.first.unwarped(means))

    def main_directions(self, training: TrainingSet, count: int = 20, step: float = 0.3) -> Floats:
        """In which its g changes at the latest solves that it chose, the strongest first."""
        points = training.points[np.argsort(~training.is_exploration, kind="stable")[-count:]]
        axes = step * np.eye(points.shape[1])

        def g(points: Floats) -> Floats:
            return combined(self.shape, self.first.predict(points).means)

        slopes = np.array([g(point + axes) - g(point - axes) for point in points])
        slopes /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)
        return np.linalg.svd(slopes, full_matrices=False)[2]

    def tested(self, training: TrainingSet, rows: Indices) -> tuple["FittedSurrogate", float]:
        """Calibrated on new solves; and their largest standardised residual, as a root mean square of one model."""
        calibrations, largest = list(self.calibrations), 1.0
        components = training.components[self.levels[0]][rows]
        gaps = [_gap(self.first, training, level, self.levels[-1])[rows] for level in self.levels[:-1]]
        for number, (model, actual) in enumerate(zip(self.models, [components, *gaps], strict=True)):
            if not (usable := np.isfinite(actual).all(axis=1)).any():
                continue
            predicted = model.predict(training.points[rows[usable]])
            misses = actual[usable] - predicted.means if number else model.residuals(actual[usable], predicted.means)
            decisive = np.arange(len(misses)), deciding(self.shape, self.first.warped(components[usable]))
            margins = None if number else self._margins(predicted, actual[usable])
            calibrations[number], size = calibrations[number].after((misses / predicted.deviations)[decisive], margins)
            largest = max(largest, size)
        return replace(self, calibrations=calibrations), largest

    def _margins(self, predicted: Prediction, actual: Floats) -> Floats:
        """Negative where they had the wrong sign."""
        margins = combined(self.shape, (predicted.means - self.warped(self.centre)) / predicted.deviations)
        return np.where(combined(self.shape, actual) <= self.centre, -margins, margins)

    def _calibrated(self, number: int, points: Floats) -> Prediction:
        prediction = self.models[number].predict(points)
        return Prediction(prediction.means, self.calibrations[number].factor * prediction.deviations)

    def _blocks(self, points: Floats) -> Iterator[Floats]:
        size = max(2**16 // len(self.rows), 512)  # a block of covariances then stays in the cache
        return (points[start : start + size] for start in range(0, len(points), size))


@dataclass(frozen=True)
class Surrogate:
    """How to fit. With a `classifier`, a g that has only two values gets that in place of the `regressor`."""

    levels: list[int]
    features: Features
    regressor: Regressor
    classifier: Regressor | None = None
    directions: int = 2  # of the fit before, that stand in for gradients
    fewest_finite: int = 5  # values that a fit needs; with fewer, it takes the infinite ones too

    def fit(
        self, training: TrainingSet, centre: float = 0.0, previous: FittedSurrogate | None = None
    ) -> FittedSurrogate:
        """Failure is decided near g = `centre`. The `previous` fit hands on its calibration and its warm start."""
        gradients = training.gradients
        if previous and not len(gradients) and training.shape.dim > self.directions > 0:
            gradients = previous.main_directions(training)[: self.directions]
        features = self.features.along(gradients)
        before = previous or FittedSurrogate(training.shape, self.levels, [Calibration()] * len(self.levels))
        fitted = self._fit_first(training, features, replace(before, centre=centre))
        models = [fitted.first]
        for level, gap_before in zip_longest(self.levels[:-1], before.models[1:]):
            gaps = _gap(fitted.first, training, level, self.levels[-1])
            rows = _most_telling(training, np.isfinite(gaps).all(axis=1))
            data = Data(features, training.points[rows], gaps[rows])
            models.append(GaussianRegressor(is_warped=False)(data, gap_before))
        return replace(fitted, models=models)

    def _fit_first(self, training: TrainingSet, features: Features, fitted: FittedSurrogate) -> FittedSurrogate:
        level, centre = self.levels[0], fitted.centre
        components, is_solved = training.components[level], training.has(level)

        def fit_to(is_used: np.ndarray, regressor: Regressor, before: FittedSurrogate) -> FittedSurrogate:
            rows = _most_telling(training, is_used)
            data = Data(features, training.points[rows], components[rows], centre, training.outputs(rows, level))
            return replace(before, models=[regressor(data, before.first if before.models else None)], rows=rows)

        has_only_signs = is_pass_or_fail(components[is_solved])
        if self.classifier and has_only_signs and is_pass_or_fail(components[_most_telling(training, is_solved)]):
            return fit_to(is_solved, self.classifier, fitted)
        # An infinite g would be a cliff to a regression, so it is left out as long as its sign comes out right.
        is_used = np.isfinite(components).all(axis=1)
        is_used = is_solved if is_used.sum() < self.fewest_finite else is_used
        while True:
            is_used[list(fitted.infinite)] = True
            fitted = fit_to(is_used, self.regressor, fitted)
            rows = np.flatnonzero(is_solved & ~is_used)
            if len(rows):
                rows = rows[(fitted.values(training.points[rows]) <= centre) != (training.g(level)[rows] <= centre)]
            if not len(rows):
                return fitted
            fitted = replace(fitted, infinite=fitted.infinite | set(rows.tolist()))


def _gap(first: Model, training: TrainingSet, level: int, finest: int) -> Floats:
    with np.errstate(invalid="ignore"):
        return first.warped(training.components[finest]) - first.warped(training.components[level])


def _most_telling(training: TrainingSet, is_usable: np.ndarray) -> Indices:
    """Some of the design, then the latest. The cost of a fit grows with the cube of its solves."""
    dim = training.shape.dim
    rows = np.setdiff1d(np.flatnonzero(is_usable), list(training.aside)).astype(int)[::-1]
    design = rows[training.is_exploration[rows]][: most_for_tuning(dim) // 3]
    return rows[np.argsort(~np.isin(rows, design), kind="stable")][: int(np.clip(5 * dim, 600, 1500))]
