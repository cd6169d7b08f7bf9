"""Very small failure probabilities, P(g(U) <= 0), of costly models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rarehpc.errors import InputError, ModelError, RarehpcError
    from rarehpc.estimators.result import Result
    from rarehpc.model.fields import ExponentialField
    from rarehpc.model.loading import load_problem
    from rarehpc.model.problem import Level, Problem
    from rarehpc.results.reading import open_results
    from rarehpc.results.summary import summarize
    from rarehpc.study.single import estimate
    from rarehpc.study.study import run_study

__all__ = [
    "ExponentialField",
    "InputError",
    "Level",
    "ModelError",
    "Problem",
    "RarehpcError",
    "Result",
    "estimate",
    "load_problem",
    "open_results",
    "run_study",
    "summarize",
]

# Imported on first use, so that `rarehpc --help` loads no numerical library.
_HOMES = {
    "ExponentialField": "model.fields",
    "InputError": "errors",
    "Level": "model.problem",
    "ModelError": "errors",
    "Problem": "model.problem",
    "RarehpcError": "errors",
    "Result": "estimators.result",
    "estimate": "study.single",
    "load_problem": "model.loading",
    "open_results": "results.reading",
    "run_study": "study.study",
    "summarize": "results.summary",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("rarehpc")
    if name not in _HOMES:
        raise AttributeError(f"module 'rarehpc' has no attribute {name!r}")
    return getattr(import_module(f"rarehpc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
