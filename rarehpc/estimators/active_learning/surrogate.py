"""What the solves so far say about failure on the finest level, and how far that can be trusted."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from rarehpc.arrays import Floats, Indices
from rarehpc.estimators.active_learning.training_set import TrainingSet, combined, deciding
from rarehpc.model.problem import Shape
from rarehpc.surrogates.classification import Classification, is_pass_or_fail
from rarehpc.surrogates.features import FeatureRows, Features
from rarehpc.surrogates.regression import Prediction, Regression

_CHUNK_NUMBERS = 2**16  # of a block of covariances, which then stays in the cache
_RECENT = 24  # solves by which the claimed doubt is judged
_WILDEST = 8.0  # deviations; a larger error says no more about the others
_STRAY = 5.0  # times the median error at the far points
_SLIGHT = 0.1  # of the predicted value
_FEWEST = 5  # solves that a fit needs
_MOST_DIRECTIONS = 8
_WEAKEST_DIRECTION = 0.02


class Surrogate:
    """A regression of g on the first of the `levels`, and one of the gap from each coarse level to the finest.

    A *margin* is the predicted g over its doubt. Stage 0 has solved nothing at a point; stage k has solved it on
    the k-th of the levels. If it `may_classify`, a g with only two values gets a classification instead.
    """

    def __init__(self, shape: Shape, levels: list[int], training: TrainingSet, may_classify: bool = False) -> None:
        self.levels, self._shape, self._training = levels, shape, training
        self._may_classify = may_classify
        self._base: Regression | Classification = Regression()
        self._gaps = [Regression(is_warped=False) for _ in levels[1:]]
        self._errors = [np.empty(0) for _ in levels]  # of the base and of each gap, in claimed deviations
        self._outliers: set[int] = set()
        self._infinite: set[int] = set()
        self._features = Features(shape.dim, shape.to_physical)
        # The cost of a fit grows with the cube of its solves, but a trend needs more solves than inputs.
        self._most_solves = int(np.clip(5 * shape.dim, 600, 1500))
        self._most_for_tuning = int(np.clip(3 * shape.dim, 300, 1200))
        self._rows = np.empty(0, int)  # of the evidence, that the base is fitted to

    def refit(self) -> None:
        training, first = self._training, self.levels[0]
        if len(training.gradients):
            self._features.set_directions(_directions(training.gradients))
        if self._may_classify and is_pass_or_fail(training.solved(first)):
            rows = self._training_rows(training.has(first))
            if is_pass_or_fail(training.values[first][rows]):
                self._base, self._rows = Classification(), rows
                self._fit(self._base, rows, training.values[first][rows])
                return
        if isinstance(self._base, Classification):
            self._base = Regression()
        while True:
            # An infinite g would be a cliff to the regression, so it is left out as long as its sign comes out right.
            is_finite = np.isfinite(training.values[first]).all(axis=1)
            is_needed = np.isin(np.arange(len(is_finite)), list(self._infinite)) | (is_finite.sum() < _FEWEST)
            rows = self._training_rows(training.has(first) & (is_finite | is_needed))
            self._fit(self._base, rows, training.values[first][rows])
            outliers = self._new_outliers(rows)
            infinite = self._with_wrong_sign(np.flatnonzero(training.has(first) & ~is_finite & ~is_needed))
            if not (outliers or infinite):
                break
            self._outliers |= outliers
            self._infinite |= infinite
        self._rows = rows
        for level, gap in zip(self.levels, self._gaps, strict=False):
            rows = self._training_rows(np.isfinite(self._gap(np.arange(len(training.points)), level)).all(axis=1))
            self._fit(gap, rows, self._gap(rows, level))

    def surface(self, points: Floats, boldness: float, threshold: float = 0.0) -> Floats:
        """The prediction less the threshold, on the regression's own scale, and lowered by so many deviations."""
        predictions, warped = (self._predictions(chunk)[0] for chunk in self._chunks(points)), self._warped(threshold)
        lowered = [combined(self._shape, one.means - warped - boldness * one.deviations) for one in predictions]
        return np.concatenate(lowered)

    def values(self, points: Floats) -> Floats:
        """The predicted g, on the first level."""
        means = [self._base.predict(self._features(chunk)).means for chunk in self._chunks(points)]
        return combined(self._shape, self._base.unwarped(np.vstack(means)))

    def chances_of_failure(self, points: Floats) -> Floats:
        """If the regressions are right, but for the noise that they have found."""
        means = np.vstack([self._predictions(chunk)[0].means for chunk in self._chunks(points)])
        noises = np.hypot(self._base.noises, self._gaps[0].noises if self._gaps else 0)
        return ndtr(-combined(self._shape, means / noises))

    def margins_over(self, points: Floats, thresholds: list[float]) -> Floats:
        """Those of stage 0, with a column for g less each threshold."""
        predictions, levels = (
            [self._predictions(chunk)[0] for chunk in self._chunks(points)],
            map(self._warped, thresholds),
        )
        means, deviations = (np.vstack([getattr(one, name) for one in predictions]) for name in ("means", "deviations"))
        return np.column_stack([self._margin(Prediction(means - level, deviations)) for level in levels])

    def margins(self, points: Floats) -> Floats:
        """A column for each stage. Those past the first suppose that the solves will come out as predicted."""
        blocks = [[self._margin(one) for one in self._predictions(chunk)] for chunk in self._chunks(points)]
        return np.hstack(blocks).T

    def margins_after(self, stage: int, rows: Indices) -> Floats:
        """Once these points have been solved on the level of that stage."""
        values = self._training.values[self.levels[stage - 1]][rows]
        if stage == len(self.levels):
            return np.where(combined(self._shape, values) <= 0, -np.inf, np.inf)
        gap = self._inflated(stage, self._features(self._training.points[rows]))
        return self._margin(Prediction(self._base.warped(values) + gap.means, gap.deviations))

    def correlations(self, points: Floats) -> Floats:
        described = self._features(points)
        prediction = self._base.predict(described)
        return self._base.correlations(described, deciding(self._shape, prediction.means / prediction.deviations))

    def unexpected_failures(self, if_safe: float, if_failing: float) -> list[int]:
        """Failed solves that lie so many deviations below what the others predict, by whether that is safe or not."""
        training, first, prediction = self._training, self.levels[0], self._base.left_out()
        components = deciding(self._shape, training.values[first][self._rows])
        errors = -self._base.errors(training.values[first][self._rows], prediction.means)
        # A regression that is nearly exact has next to no doubt, and then a slight miss is no sign of another region.
        errors = np.where(errors > _SLIGHT * np.abs(prediction.means), errors / prediction.deviations, 0)
        least = np.where(self._margin(prediction) > 0, if_safe, if_failing)
        is_unexpected = (errors[np.arange(len(errors)), components] > least) & training.fails(first)[self._rows]
        is_unexpected |= np.isin(self._rows, list(self._outliers)) & (self._margin(prediction) > 0)
        return sorted(self._rows[is_unexpected].tolist())

    def test(self, rows: Indices) -> float:
        """Compare new solves with the predictions for them. Returns how much the doubt had to grow, at most."""
        training, growths = self._training, [1.0]
        actuals = [self._base.warped(training.values[self.levels[0]][rows])]
        actuals += [self._gap(rows, level) for level in self.levels[:-1]]
        for number, (regression, actual) in enumerate(zip([self._base, *self._gaps], actuals, strict=True)):
            usable = np.isfinite(actual).all(axis=1)
            if not usable.any():
                continue
            prediction = regression.predict(self._features(training.points[rows[usable]]))
            if regression is self._base:
                pair = regression.unwarped(prediction.means), training.values[self.levels[0]][rows[usable]]
                self._training.note_predictions(*(combined(self._shape, values) for values in pair))
                misses = regression.errors(pair[1], prediction.means)
            else:
                misses = actual[usable] - prediction.means
            errors = np.abs(misses) / prediction.deviations
            errors = np.minimum(errors[np.arange(len(errors)), deciding(self._shape, actuals[0][usable])], _WILDEST)
            before = self.inflation(number)
            self._errors[number] = np.append(self._errors[number], errors)[-max(_RECENT, len(errors)) :]
            growths.append(math.sqrt(np.mean(errors**2)) / before)
        return max(growths)

    def inflation(self, number: int = 0) -> float:
        """How much larger the latest errors of a regression have been than it claimed. It never gets credit."""
        errors = self._errors[number]
        return max(math.sqrt(errors @ errors / len(errors)), 1.0) if len(errors) else 1.5

    def _warped(self, threshold: float) -> Floats | float:
        return self._base.warped(np.full((1, self._training.values[0].shape[1]), threshold)) if threshold else 0.0

    def _predictions(self, points: Floats) -> list[Prediction]:
        described = self._features(points)
        base = self._inflated(0, described)
        if not self._gaps:
            return [base]
        gaps = [self._inflated(number, described) for number in range(1, len(self.levels))]
        means = base.means + gaps[0].means
        first = Prediction(means, np.hypot(base.deviations, gaps[0].deviations))
        return [first, *(Prediction(means, gap.deviations) for gap in gaps)]

    def _inflated(self, number: int, points: FeatureRows) -> Prediction:
        prediction = [self._base, *self._gaps][number].predict(points)
        return Prediction(prediction.means, self.inflation(number) * prediction.deviations)

    def _margin(self, prediction: Prediction) -> Floats:
        return combined(self._shape, prediction.means / prediction.deviations)

    def _chunks(self, points: Floats) -> list[Floats]:
        size = max(_CHUNK_NUMBERS // len(self._rows), 512)
        return [points[start : start + size] for start in range(0, len(points), size)]

    def _gap(self, rows: Indices, level: int) -> Floats:
        values = self._training.values
        with np.errstate(invalid="ignore"):
            return self._base.warped(values[self.levels[-1]][rows]) - self._base.warped(values[level][rows])

    def _training_rows(self, is_usable: np.ndarray) -> Indices:
        """The strays, then some of the design, then the latest."""
        rows = np.setdiff1d(np.flatnonzero(is_usable), list(self._training.aside)).astype(int)[::-1]
        design = rows[self._training.spreads[rows] > 0][: self._most_for_tuning // 3]
        ranks = np.where(np.isin(rows, list(self._outliers)), 0, np.where(np.isin(rows, design), 1, 2))
        return rows[np.argsort(ranks, kind="stable")][: self._most_solves]

    def _fit(self, regression: Regression | Classification, rows: Indices, values: Floats) -> None:
        described = self._features(self._training.points[rows])
        if regression is self._base:
            described = replace(described, remoteness=described.remoteness * ~np.isin(rows, list(self._outliers)))
        regression.fit(self._features, described, values, self._most_for_tuning)

    def _with_wrong_sign(self, rows: Indices) -> set[int]:
        if not len(rows):
            return set()
        predicted = combined(self._shape, self._base.predict(self._features(self._training.points[rows])).means)
        return set(rows[(predicted <= 0) != self._training.fails(self.levels[0])[rows]].tolist())

    def _new_outliers(self, rows: Indices) -> set[int]:
        """Far points that failed, though the regression calls them safe. They may not be passed over as noise."""
        training, first = self._training, self.levels[0]
        described = self._features(training.points[rows])
        predicted = combined(self._shape, self._base.predict(described).means)
        errors = predicted - combined(self._shape, self._base.warped(training.values[first][rows]))
        is_far = described.remoteness > 1
        if not is_far.any():
            return set()
        is_stray = is_far & training.fails(first)[rows] & (predicted > 0)
        return set(rows[is_stray & (errors > _STRAY * np.median(np.abs(errors[is_far])))].tolist()) - self._outliers


def _directions(gradients: Floats) -> Floats:
    """Those that hold nearly all of the gradients. The later ones, from near failure, count for more."""
    weights = np.sqrt(np.arange(1, len(gradients) + 1))
    _, strengths, directions = np.linalg.svd(gradients * weights[:, None], full_matrices=False)
    return directions[strengths > _WEAKEST_DIRECTION * strengths[0]][:_MOST_DIRECTIONS]
