"""Very small failure probabilities, P(g(U) <= 0), of costly models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rarehpc import extend, plots
    from rarehpc.analyses.estimate import estimate
    from rarehpc.analyses.questions import curve, solve_for
    from rarehpc.connectors.external import ExternalProgram
    from rarehpc.connectors.formula import Formula
    from rarehpc.connectors.served import UMBridge
    from rarehpc.connectors.solver import Solver
    from rarehpc.errors import InputError, ModelError, RarehpcError
    from rarehpc.estimators.result import Result
    from rarehpc.inputs.distributions import distribution
    from rarehpc.inputs.fields import ExponentialField
    from rarehpc.inputs.random_field import RandomField
    from rarehpc.model.loading import load_problem
    from rarehpc.model.problem import Level, Problem
    from rarehpc.results.answers import Curve, Solution
    from rarehpc.results.stored_answers import open_answers
    from rarehpc.results.summary import summarize
    from rarehpc.store.failures import open_failures
    from rarehpc.store.reading import open_results
    from rarehpc.store.solve_frames import open_output, open_solves
    from rarehpc.study.study import run_study

__all__ = [
    "Curve",
    "ExponentialField",
    "ExternalProgram",
    "Formula",
    "InputError",
    "Level",
    "ModelError",
    "Problem",
    "RandomField",
    "RarehpcError",
    "Result",
    "Solution",
    "Solver",
    "UMBridge",
    "curve",
    "distribution",
    "estimate",
    "extend",
    "load_problem",
    "open_answers",
    "open_failures",
    "open_output",
    "open_results",
    "open_solves",
    "plots",
    "run_study",
    "solve_for",
    "summarize",
]

# Imported on first use, so that `rarehpc --help` loads no numerical library.
_HOMES = {
    "Curve": "results.answers",
    "ExponentialField": "inputs.fields",
    "ExternalProgram": "connectors.external",
    "Formula": "connectors.formula",
    "InputError": "errors",
    "Level": "model.problem",
    "ModelError": "errors",
    "Problem": "model.problem",
    "RandomField": "inputs.random_field",
    "RarehpcError": "errors",
    "Result": "estimators.result",
    "Solution": "results.answers",
    "Solver": "connectors.solver",
    "UMBridge": "connectors.served",
    "curve": "analyses.questions",
    "distribution": "inputs.distributions",
    "estimate": "analyses.estimate",
    "load_problem": "model.loading",
    "open_answers": "results.stored_answers",
    "open_failures": "store.failures",
    "open_results": "store.reading",
    "open_output": "store.solve_frames",
    "open_solves": "store.solve_frames",
    "run_study": "study.study",
    "solve_for": "analyses.questions",
    "summarize": "results.summary",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("rarehpc")
    if name in ("extend", "plots"):
        return import_module(f"rarehpc.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'rarehpc' has no attribute {name!r}")
    return getattr(import_module(f"rarehpc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
