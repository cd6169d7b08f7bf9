"""The methods, by the names that users type."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from numpy.random import Generator

from rarehpc.bundled import canonical
from rarehpc.errors import InputError
from rarehpc.estimators import (
    consensus,
    cross_entropy,
    failure_informed,
    first_order,
    kalman,
    monte_carlo,
    second_order,
    sequential,
    subset,
)
from rarehpc.estimators.auto import method as auto
from rarehpc.estimators.protocol import Estimation, Options, Trace
from rarehpc.model.problem import Shape
from rarehpc.validation import check, unknown


@dataclass(frozen=True)
class Definition:
    title: str
    estimator: Callable[[Shape, Any, Generator, Trace], Estimation]
    options: type[Options]


METHODS = {
    "auto": Definition("a given accuracy for the least cost", auto.automatic, auto.AutoOptions),
    "mc": Definition("Monte Carlo", monte_carlo.monte_carlo, monte_carlo.MonteCarloOptions),
    "sus": Definition("subset simulation", subset.subset_simulation, subset.SubsetOptions),
    "mlsus": Definition(
        "multilevel subset simulation", subset.multilevel_subset_simulation, subset.MultilevelSubsetOptions
    ),
    "sis": Definition(
        "sequential importance sampling",
        sequential.sequential_importance_sampling,
        sequential.SequentialOptions,
    ),
    "mlsis": Definition(
        "multilevel sequential importance sampling",
        sequential.multilevel_sequential_importance_sampling,
        sequential.MultilevelSequentialOptions,
    ),
    "enkf": Definition("ensemble Kalman filter", kalman.ensemble_kalman, kalman.KalmanOptions),
    "cbree": Definition("consensus-based rare event estimation", consensus.consensus_based, consensus.ConsensusOptions),
    "ce": Definition("cross-entropy method", cross_entropy.cross_entropy, cross_entropy.CrossEntropyOptions),
    "ice": Definition(
        "improved cross-entropy method", cross_entropy.improved_cross_entropy, cross_entropy.ImprovedOptions
    ),
    "icered": Definition(
        "improved cross-entropy method with dimension reduction",
        failure_informed.failure_informed,
        failure_informed.FailureInformedOptions,
    ),
    "form": Definition("first-order reliability method", first_order.first_order, first_order.FirstOrderOptions),
    "sorm": Definition("second-order reliability method", second_order.second_order, first_order.FirstOrderOptions),
}
DEFAULT_METHOD = "auto"


@dataclass(frozen=True)
class Method:
    """A method with checked options."""

    name: str
    options: Options

    def start(self, shape: Shape, rng: Generator, trace: Trace) -> Estimation:
        return METHODS[self.name].estimator(shape, self.options, rng, trace)


def find_method(name: object, options: Mapping[str, Any]) -> Method:
    key = canonical(str(name))
    if key not in METHODS:
        raise InputError(unknown("method", name, METHODS))
    return Method(key, check(METHODS[key].options, options, f"method {key}"))
