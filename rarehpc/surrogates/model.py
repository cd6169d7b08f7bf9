"""What every regression or classification offers once it is fitted."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.surrogates.features import FeatureRows, Features


@dataclass(frozen=True)
class Prediction:
    """On the model's warped scale, with a column for each output."""

    means: Floats
    deviations: Floats


@dataclass(frozen=True)
class Data:
    """Solves in the order of their importance. Values near the `centre` matter most: there, failure is decided."""

    features: Features
    points: FeatureRows
    values: Floats
    centre: float = 0.0


class Model(ABC):
    """It never changes. It may predict a *warp* of the values, which keeps their order."""

    noises: Floats  # the deviation of each output that no number of solves would remove

    @abstractmethod
    def predict(self, points: FeatureRows) -> Prediction: ...

    @abstractmethod
    def left_out(self) -> Prediction:
        """Of each of its own solves, from a fit without it."""

    def correlations(self, points: FeatureRows, outputs: Indices) -> Floats:
        """Between its errors in one given output at each point: how much a solve at one would say about another."""
        return np.eye(len(points))

    def warped(self, values: Floats) -> Floats:
        return values

    def unwarped(self, warped: Floats) -> Floats:
        return warped

    def residuals(self, values: Floats, means: Floats) -> Floats:
        return self.warped(values) - means


Regressor = Callable[[Data, Model | None], Model]  # it may start from the model that it made before
