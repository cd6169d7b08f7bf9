"""The methods, by the names that users type."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from numpy.random import Generator

from rarehpc.bundled import canonical
from rarehpc.errors import InputError
from rarehpc.estimators.auto_options import AutoOptions
from rarehpc.estimators.importance.strata import doubt_about_states
from rarehpc.estimators.methods import auto, cbree, ce, enkf, form, icered, lines, mc, questions, sis, sorm, sus
from rarehpc.estimators.own_surrogate import load_surrogate
from rarehpc.estimators.protocol import Estimation, Options, Trace
from rarehpc.estimators.protocol_checks import checked
from rarehpc.estimators.questions.options import CurveOptions, SolveOptions, checked_question
from rarehpc.model.problem import Shape
from rarehpc.model.user_files import UserFile, split_reference
from rarehpc.validation import check, unknown


@dataclass(frozen=True)
class Definition:
    title: str
    estimator: Callable[[Shape, Any, Generator, Trace], Estimation]
    options: type[Options]
    file: UserFile | None = None  # that of a user's method, if it was named by its file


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
BUILT_IN = METHODS | QUESTIONS  # users add theirs to METHODS
DEFAULT_METHOD = "auto"
# Options that are younger than users' problem files. Where a problem has one of the same name, the name is its own.
YIELDING_OPTIONS = {"learn", "batch", "start", "surrogate"}
_methods_by_file: dict[UserFile, dict[str, Definition]] = {}


@dataclass(frozen=True)
class Method:
    """A method with checked options. A user's `own` definition goes with it, since no other process knows it."""

    name: str
    options: Options
    own: Definition | None = field(default=None, kw_only=True)

    @property
    def has_own_code(self) -> bool:
        return self.own is not None or self._surrogate is not None

    @property
    def files(self) -> tuple[UserFile, ...]:
        """The user's files that a worker must run before it can unpickle this."""
        return tuple(part.file for part in (self.own, self._surrogate) if part is not None and part.file is not None)

    @property
    def _surrogate(self) -> Any:
        return self.options.surrogate if isinstance(self.options, AutoOptions) else None

    def learns(self, shape: Shape) -> bool:
        return isinstance(self.options, AutoOptions) and self.options.learns(shape)

    def with_options(self, **changes: Any) -> "Method":
        return replace(self, options=self.options.model_copy(update=changes))

    def start(self, shape: Shape, rng: Generator, trace: Trace) -> Estimation:
        if doubt := doubt_about_states("auto" if self.name in QUESTIONS else self.name, shape):
            trace.warn(doubt)
        if self.own is None:
            return BUILT_IN[self.name].estimator(shape, self.options, rng, trace)
        return checked(self.name, self.own.estimator(shape, self.options, rng, trace), shape, trace)


def find_method(name: object, options: Mapping[str, Any], folder: Path = Path()) -> Method:
    """The files that `name` and a surrogate may name start from `folder`."""
    key, definition = find_definition(name, folder)
    surrogate = options.get("surrogate") if issubclass(definition.options, AutoOptions) else None
    if isinstance(surrogate, str) and split_reference(surrogate):
        options = {**options, "surrogate": load_surrogate(surrogate, folder)}
    own = None if definition is BUILT_IN.get(key) else definition
    return Method(key, check(definition.options, options, f"method {key}"), own=own)


def find_definition(name: object, folder: Path = Path()) -> tuple[str, Definition]:
    """`name` is that of a method, "file.py" for the one that the file registers, or "file.py:name"."""
    if (reference := split_reference(str(name))) is None:
        if (key := canonical(str(name))) not in METHODS:
            raise InputError(f"{unknown('method', name, METHODS)} Or give the path of a .py file that registers one.")
        return key, METHODS[key]
    path, key = reference[0], canonical(reference[1])
    found = methods_of_file(path, folder)
    if not key and len(found) > 1:
        raise InputError(f"{path} registers {', '.join(found)}. Name one, as in {path}:{next(iter(found))}.")
    if key and key not in found:
        raise InputError(f"{path}: {unknown('method', reference[1], found)}")
    key = key or next(iter(found))
    return key, found[key]


def methods_of_file(path: str, folder: Path) -> dict[str, Definition]:
    """Those that running it registers. They are known by their names from then on."""
    file = UserFile.read("method", path, folder)
    if file not in _methods_by_file:
        before = dict(METHODS)
        file.module()
        helpers = dict(file.helpers)  # one that was imported before does not register again
        _methods_by_file[file] = {
            name: replace(definition, file=file)
            for name, definition in METHODS.items()
            if definition is not before.get(name) or _top_module(definition) in helpers
        }
    if not _methods_by_file[file]:
        raise InputError(
            f'{file.path} registers no method. Call rarehpc.extend.register_method("NAME", function) in it, and not '
            'under `if __name__ == "__main__"`.'
        )
    METHODS.update(_methods_by_file[file])
    return _methods_by_file[file]


def _top_module(definition: Definition) -> str:
    return str(getattr(definition.estimator, "__module__", "")).partition(".")[0]


def find_question(name: str, table: Mapping[str, Any], options: Mapping[str, Any]) -> Method:
    """`table` says what is asked, and `options` are those of `auto`."""
    return Method(name, checked_question(QUESTIONS[name].options, name, table, options))
