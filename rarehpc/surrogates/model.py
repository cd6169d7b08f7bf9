"""What every regression or classification offers once it is fitted."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.model.outputs import Outputs
from rarehpc.surrogates.features import Features


@dataclass(frozen=True)
class Prediction:
    """On the model's warped scale, with a column for each of its values."""

    means: Floats
    deviations: Floats


@dataclass(frozen=True)
class Data:
    """Solves in the order of their importance. Values near the `centre` matter most: there, failure is decided."""

    features: Features
    points: Floats
    values: Floats
    centre: float = 0.0
    outputs: Outputs = field(default_factory=dict)  # of the solver, if the values are its limits
    alike: tuple[Indices, ...] = ()  # columns of the values that are elements of one array


class Model(ABC):
    """It never changes. It may predict a *warp* of the values, which keeps their order."""

    @abstractmethod
    def predict(self, points: Floats) -> Prediction: ...

    @abstractmethod
    def left_out(self) -> Prediction:
        """Of each of its own solves, from a fit without it."""

    def correlations(self, points: Floats, columns: Indices) -> Floats:
        """Between its errors in one given column at each point: how much a solve at one would say about another."""
        return np.eye(len(points))

    def warped(self, values: Floats) -> Floats:
        return values

    def unwarped(self, warped: Floats) -> Floats:
        return warped

    def residuals(self, values: Floats, means: Floats) -> Floats:
        return self.warped(values) - means


Regressor = Callable[[Data, Model | None], Model]  # it may start from the model that it made before
