"""A user's own regressor, with `fit(u, y)` and `predict(u, return_std=True)` as in scikit-learn."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.errors import InputError
from rarehpc.surrogates.model import Data, Model, Prediction


@dataclass(frozen=True)
class ScikitRegressor:
    """Each fit of each output gets a copy of the `template`, which stays as it was."""

    template: Any
    folds: int = 5  # of the cross-validation that stands in for leaving each solve out

    def __call__(self, data: Data, previous: Model | None = None) -> "ScikitModel":
        is_finite = np.isfinite(data.values)
        size = float(np.abs(data.values[is_finite] - data.centre).max(initial=0)) or 1.0
        values = np.where(is_finite, data.values, data.centre + np.sign(data.values) * size)
        return ScikitModel(self, data.points, values, 1e-9 * size)

    def fit(self, u: Floats, y: Floats) -> Any:
        model = copy.deepcopy(self.template)
        if hasattr(model, "get_params"):  # so that a seed repeats a run
            unset = [name for name, value in model.get_params().items() if value is None]
            model.set_params(**{name: 0 for name in unset if name.endswith("random_state")})
        try:
            model.fit(u, y)
        except Exception as error:
            raise _refusal(f"its fit to {len(u)} solves raised {error!r}") from error
        return model


class ScikitModel(Model):
    """One that has no standard deviation of its own gets its cross-validated error, the same everywhere."""

    def __init__(self, regressor: ScikitRegressor, u: Floats, values: Floats, least_deviation: float) -> None:
        self._regressor, self._u, self._values = regressor, u, values
        self._fits = [regressor.fit(u, y) for y in values.T]
        self._least_deviation = least_deviation

    def predict(self, points: Floats) -> Prediction:
        return self._completed(*_predict(self._fits, points))

    def left_out(self) -> Prediction:
        return self._completed(*self._cross_validated)

    def _completed(self, means: Floats, deviations: Floats) -> Prediction:
        if np.isnan(deviations).any():
            # By the median, since the far exploration points have errors that say little about the rest.
            typical = 1.5 * np.median(np.abs(self._cross_validated[0] - self._values), axis=0)
            deviations = np.broadcast_to(typical, means.shape)
        return Prediction(means, np.maximum(deviations, self._least_deviation))

    @cached_property
    def _cross_validated(self) -> tuple[Floats, Floats]:
        folds = np.arange(len(self._u)) % self._regressor.folds
        means, deviations = np.empty((2, *self._values.shape))
        for is_out in (folds == fold for fold in np.unique(folds)):
            fits = [self._regressor.fit(self._u[~is_out], y[~is_out]) for y in self._values.T]
            means[is_out], deviations[is_out] = _predict(fits, self._u[is_out])
        return means, deviations


def _predict(fits: list[Any], u: Floats) -> tuple[Floats, Floats]:
    """The deviations are NaN if the regressor has none."""
    means, deviations = np.full((2, len(u), len(fits)), np.nan)
    for column, model in enumerate(fits):
        try:
            try:
                found = model.predict(u, return_std=True)
            except TypeError:
                found = model.predict(u), deviations[:, column]
            means[:, column], deviations[:, column] = (np.reshape(part, len(u)) for part in found)
        except Exception as error:
            raise _refusal(f"its prediction for {len(u)} points gave {error!r}") from error
    if not np.isfinite(means).all():
        raise _refusal("it predicted a value that is not finite")
    return means, deviations


def _refusal(cause: str) -> InputError:
    return InputError(
        f"surrogate: {cause}. It needs fit(u, y), and predict(u, return_std=True) that returns a mean and a standard "
        "deviation for each row of u. If it needs more solves to fit, raise max_calls. Otherwise mend it, or leave "
        "out surrogate."
    )
