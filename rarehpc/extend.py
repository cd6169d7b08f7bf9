"""What a method of your own is made of. docs/extending.md has an example.

A method is a generator of `(shape, options, rng, trace)`. It yields a `Request`, receives the values of g, and returns
an `Estimate`. It takes all its randomness from `rng`, so that a run can be repeated and resumed.
"""

import inspect
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rarehpc.bundled import canonical
from rarehpc.errors import InputError
from rarehpc.estimators.methods import BUILT_IN, METHODS, Definition
from rarehpc.estimators.protocol import Estimate, Estimation, Fraction, Options, Positive, Request, Samples, Trace
from rarehpc.estimators.uncertainty import binomial, from_terms, lognormal, no_failure, with_failures
from rarehpc.model.problem import Shape

__all__ = [
    "Estimate",
    "Estimation",
    "Fraction",
    "Options",
    "Positive",
    "Request",
    "Samples",
    "Shape",
    "Trace",
    "binomial",
    "from_weights",
    "lognormal",
    "no_failure",
    "register_method",
    "with_failures",
]

# The arguments of `estimate`, and the keys that a job takes for itself.
_RESERVED_OPTIONS = {
    *("problem", "method", "seed", "client", "workers", "store", "known", "progress", "accept_edits"),
    *("name", "repetitions", "keep_samples", "keep_solves"),
}


def register_method(
    name: str, estimator: Callable[..., Estimation] | None = None, options: type[Options] = Options, title: str = ""
) -> Any:
    """Make `estimator` the method of this name, and return it. Without `estimator`, this is a decorator.

    `options` is a subclass of `Options`. The `title`, for `rarehpc list`, is by default the first line of the
    docstring. A name of your own may be registered again; the later method then holds.
    """
    key = _checked_name(name)
    _check_options(options, key)
    if estimator is None:
        return partial(register_method, name, options=options, title=title)
    _check_estimator(estimator, key)
    docstring = inspect.getdoc(estimator) if inspect.isroutine(estimator) else None
    METHODS[key] = Definition(title or (docstring or "a method of your own").splitlines()[0], estimator, options)
    return estimator


def from_weights(points: ArrayLike, log_weights: ArrayLike) -> Estimate:
    """Importance sampling from independent `points`, which were drawn after their density was fixed.

    A point that fails has the logarithm of the standard normal density over its own. A safe one has -inf.
    """
    rows, logs = np.asarray(points, dtype=float), np.asarray(log_weights, dtype=float)
    if rows.ndim != 2 or logs.shape != rows.shape[:1] or len(rows) < 2 or not (logs < np.inf).all():
        raise InputError(
            f"from_weights got points of shape {rows.shape} and log_weights of shape {logs.shape}. Give two or more "
            "rows, and for each a finite number, or -inf if it is safe."
        )
    weights = np.exp(logs)
    if not (mean := float(weights.mean())):
        return no_failure(1.0)  # the weights of failures that were not seen have no bound
    return with_failures(from_terms(mean, weights - mean), rows, logs)


def _checked_name(name: Any) -> str:
    if not (isinstance(name, str) and re.fullmatch(r"[^\W\d][\w-]*", name)):
        raise InputError(
            f"register_method: {name!r} is not allowed as a name. Give a word of letters, digits and hyphens first, "
            'as in register_method("count", count).'
        )
    if canonical(name) in BUILT_IN:
        raise InputError(f'register_method: {name!r} is taken by a built-in method. Use another, such as "my-{name}".')
    return canonical(name)


def _check_options(options: Any, name: str) -> None:
    if not (isinstance(options, type) and issubclass(options, Options)):
        raise InputError(
            f"method {name}: options = {options!r} is not allowed. Give a class, not an object of it, that derives "
            "from extend.Options and has a field for each option."
        )
    if reserved := sorted(_RESERVED_OPTIONS & options.model_fields.keys()):
        raise InputError(f"method {name}: `{reserved[0]}` has a meaning in every run or job. Rename that option.")


def _check_estimator(estimator: Any, name: str) -> None:
    try:
        inspect.signature(estimator).bind("shape", "options", "rng", "trace")
    except TypeError:
        raise InputError(
            f"method {name}: {estimator!r} is not a function of (shape, options, rng, trace). Give a generator "
            "function with those four parameters, without calling it."
        ) from None
