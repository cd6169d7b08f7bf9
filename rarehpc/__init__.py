"""Very small failure probabilities, P(g(U) <= 0), of costly models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rarehpc import plots
    from rarehpc.errors import InputError, ModelError, RarehpcError
    from rarehpc.estimators.result import Result
    from rarehpc.model.distributions import distribution
    from rarehpc.model.external import ExternalProgram
    from rarehpc.model.fields import ExponentialField
    from rarehpc.model.formula import Formula
    from rarehpc.model.loading import load_problem
    from rarehpc.model.problem import Level, Problem
    from rarehpc.model.random_field import RandomField
    from rarehpc.model.served import UMBridge
    from rarehpc.results.failures import open_failures
    from rarehpc.results.reading import open_results
    from rarehpc.results.summary import summarize
    from rarehpc.study.single import estimate
    from rarehpc.study.study import run_study

__all__ = [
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
    "UMBridge",
    "distribution",
    "estimate",
    "load_problem",
    "open_failures",
    "open_results",
    "plots",
    "run_study",
    "summarize",
]

# Imported on first use, so that `rarehpc --help` loads no numerical library.
_HOMES = {
    "ExponentialField": "model.fields",
    "ExternalProgram": "model.external",
    "Formula": "model.formula",
    "InputError": "errors",
    "Level": "model.problem",
    "ModelError": "errors",
    "Problem": "model.problem",
    "RandomField": "model.random_field",
    "RarehpcError": "errors",
    "Result": "estimators.result",
    "UMBridge": "model.served",
    "distribution": "model.distributions",
    "estimate": "study.single",
    "load_problem": "model.loading",
    "open_failures": "results.failures",
    "open_results": "results.reading",
    "run_study": "study.study",
    "summarize": "results.summary",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("rarehpc")
    if name == "plots":
        return import_module("rarehpc.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'rarehpc' has no attribute {name!r}")
    return getattr(import_module(f"rarehpc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
