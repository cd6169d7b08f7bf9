"""The methods, by the names that users type."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from numpy.random import Generator

from rarehpc.bundled import canonical
from rarehpc.errors import InputError
from rarehpc.estimators.auto_options import AutoOptions
from rarehpc.estimators.importance.strata import doubt_about_states
from rarehpc.estimators.methods import auto, cbree, ce, enkf, form, icered, lines, mc, questions, sis, sorm, sus
from rarehpc.estimators.protocol import Estimation, Options, Trace
from rarehpc.estimators.questions.options import CurveOptions, SolveOptions, checked_question
from rarehpc.model.problem import Shape
from rarehpc.validation import check, unknown


@dataclass(frozen=True)
class Definition:
    title: str
    estimator: Callable[[Shape, Any, Generator, Trace], Estimation]
    options: type[Options]


METHODS = {
    "auto": Definition("a given accuracy for the least cost", auto.auto, AutoOptions),
    "mc": Definition("Monte Carlo", mc.monte_carlo, mc.MonteCarloOptions),
    "sus": Definition("subset simulation", sus.subset_simulation, sus.SubsetOptions),
    "mlsus": Definition("multilevel subset simulation", sus.multilevel_subset_simulation, sus.MultilevelSubsetOptions),
    "sis": Definition(
        "sequential importance sampling",
        sis.sequential_importance_sampling,
        sis.SequentialOptions,
    ),
    "mlsis": Definition(
        "multilevel sequential importance sampling",
        sis.multilevel_sequential_importance_sampling,
        sis.MultilevelSequentialOptions,
    ),
    "enkf": Definition("ensemble Kalman filter", enkf.ensemble_kalman, enkf.KalmanOptions),
    "cbree": Definition("consensus-based rare event estimation", cbree.consensus_based, cbree.ConsensusOptions),
    "ce": Definition("cross-entropy method", ce.cross_entropy, ce.CrossEntropyOptions),
    "ice": Definition("improved cross-entropy method", ce.improved_cross_entropy, ce.ImprovedOptions),
    "icered": Definition(
        "improved cross-entropy method with dimension reduction",
        icered.failure_informed,
        icered.FailureInformedOptions,
    ),
    "lines": Definition("line sampling", lines.line_sampling, lines.LineOptions),
    "form": Definition("first-order reliability method", form.first_order, form.FirstOrderOptions),
    "sorm": Definition("second-order reliability method", sorm.second_order, form.FirstOrderOptions),
}
# They run as methods do, but are asked for by functions, commands and tables of their own.
QUESTIONS = {
    "curve": Definition("the probability at each of several values", questions.curve, CurveOptions),
    "solve-for": Definition("the value that gives a probability", questions.solve_for, SolveOptions),
}
DEFAULT_METHOD = "auto"
# Options that are younger than users' problem files. Where a problem has one of the same name, the name is its own.
YIELDING_OPTIONS = {"learn", "batch", "start", "surrogate"}


@dataclass(frozen=True)
class Method:
    """A method with checked options."""

    name: str
    options: Options

    def learns(self, shape: Shape) -> bool:
        return isinstance(self.options, AutoOptions) and self.options.learns(shape)

    def with_options(self, **changes: Any) -> "Method":
        return Method(self.name, self.options.model_copy(update=changes))

    def start(self, shape: Shape, rng: Generator, trace: Trace) -> Estimation:
        if doubt := doubt_about_states("auto" if self.name in QUESTIONS else self.name, shape):
            trace.warn(doubt)
        return (METHODS | QUESTIONS)[self.name].estimator(shape, self.options, rng, trace)


def find_method(name: object, options: Mapping[str, Any]) -> Method:
    key = canonical(str(name))
    if key not in METHODS:
        raise InputError(unknown("method", name, METHODS))
    return Method(key, check(METHODS[key].options, options, f"method {key}"))


def find_question(name: str, table: Mapping[str, Any], options: Mapping[str, Any]) -> Method:
    """`table` says what is asked, and `options` are those of `auto`."""
    return Method(name, checked_question(QUESTIONS[name].options, name, table, options))
