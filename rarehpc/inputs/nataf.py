"""The correlation of normal scores that gives physical inputs a wanted Pearson correlation."""

import math
from collections.abc import Mapping
from functools import cache
from numbers import Real
from typing import Any

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.errors import InputError
from rarehpc.inputs.marginals import Marginal
from rarehpc.validation import unknown

_DEGREE = 80
_SCORES = np.linspace(-14, 14, 561)
_ROUNDING = 1e-9


def score_factor(marginals: Mapping[str, Marginal], correlation: Any) -> Floats:
    """The lower Cholesky factor of the scores' correlation matrix, in the order of `marginals`."""
    names = list(marginals)
    pearson = _from_pairs(names, correlation) if isinstance(correlation, Mapping) else _from_rows(names, correlation)
    _factor(pearson, "These correlations contradict each other, or tie an input to the others completely")
    series = cache(lambda name: _hermite_series(name, marginals[name]))
    gaussian = np.eye(len(names))
    for i, j in np.argwhere(np.triu(pearson, 1)):
        products = series(names[i]) * series(names[j])
        gaussian[i, j] = gaussian[j, i] = _solve(products, pearson[i, j], f"{names[i]} and {names[j]}")
    return _factor(gaussian, "No Gaussian copula gives these distributions all these correlations at once")


def _factor(matrix: Floats, fault: str) -> Floats:
    try:
        return np.linalg.cholesky(matrix).astype(float)
    except np.linalg.LinAlgError:
        raise InputError(
            f"{fault}: the matrix is not positive definite (lowest eigenvalue {np.linalg.eigvalsh(matrix)[0]:.3g}). "
            "Weaken the strongest ones."
        ) from None


def _from_rows(names: list[str], rows: Any) -> Floats:
    count = len(names)
    try:
        matrix = np.array(rows, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape != (count, count):
        raise InputError(
            f"correlation must be a {count} x {count} matrix of numbers, with a row for each of {', '.join(names)} "
            "and none for constants or fields. Or give it by pairs of names."
        )
    if not np.allclose(np.diag(matrix), 1, rtol=0, atol=_ROUNDING):
        raise InputError("correlation must have ones on its diagonal. Give correlations, not covariances.")
    for i, j in zip(*np.triu_indices(count, 1), strict=True):
        _check_entry(names[i], names[j], float(matrix[i, j]))
        if not abs(matrix[i, j] - matrix[j, i]) <= _ROUNDING:
            raise InputError(
                f"correlation has both {matrix[i, j]} and {matrix[j, i]} for {names[i]} and {names[j]}. "
                "Make it symmetric."
            )
    return matrix


def _from_pairs(names: list[str], table: Mapping[Any, Any]) -> Floats:
    """From {("a", "b"): 0.3}, or from {"a": {"b": 0.3}} as TOML's `a.b = 0.3` gives it."""
    entries: list[tuple[Any, Any]] = []
    for key, value in table.items():
        entries += [((key, other), value[other]) for other in value] if isinstance(value, Mapping) else [(key, value)]
    matrix, given = np.eye(len(names)), dict[frozenset[str], float]()
    for pair, value in entries:
        if not (isinstance(pair, tuple) and len(pair) == len(set(pair)) == 2):
            raise InputError(
                f'correlation: {pair!r} is no pair of two inputs. Write {{("a", "b"): 0.3}}, or a.b = 0.3 in a job.'
            )
        for name in pair:
            if name not in names:
                raise InputError(f"correlation: {unknown('random input', name, names)}")
        _check_entry(pair[0], pair[1], value)
        if given.setdefault(frozenset(pair), value) != value:
            raise InputError(f"correlation has two values for {pair[0]} and {pair[1]}. Keep one.")
        i, j = map(names.index, pair)
        matrix[i, j] = matrix[j, i] = value
    return matrix


def _check_entry(first: str, second: str, value: Any) -> None:
    if not (isinstance(value, Real) and abs(float(value)) < 1):
        raise InputError(
            f"The correlation {value!r} of {first} and {second} is not allowed. Use a number > -1 and < 1. "
            "Where one input fixes the other, compute it in g."
        )


def _solve(products: Floats, wanted: float, pair: str) -> float:
    """By Mehler's formula, the Pearson correlation is a power series in that of the scores."""
    from scipy.optimize import brentq

    pearson = np.polynomial.Polynomial([0, *products])
    if not pearson(-1) < wanted < pearson(1):
        raise InputError(
            f"{pair} cannot have the correlation {wanted}: no two variables with their distributions do. "
            f"Use a value between {pearson(-1):.3f} and {pearson(1):.3f}."
        )
    return float(brentq(lambda rho: pearson(rho) - wanted, -1, 1, xtol=1e-14))


def _hermite_series(name: str, marginal: Marginal) -> Floats:
    """The standardised input in orthonormal Hermite polynomials of its score, from degree 1."""
    if marginal.is_discrete:
        raise InputError(f"{name} is discrete. Only continuous inputs can be correlated; leave it out.")
    values = marginal(_SCORES)
    coefficients = _hermite_quadrature() @ (values - values[len(values) // 2])
    variance = float(coefficients @ coefficients)
    if not math.isclose(variance, marginal.variance, rel_tol=0.01):
        raise InputError(
            f"{name} has no finite variance, or too irregular a distribution to compute a Pearson correlation for. "
            "Leave it out of the correlation, or correlate normal inputs and transform them in g."
        )
    return coefficients / math.sqrt(variance)


@cache
def _hermite_quadrature() -> Floats:
    """Rows of the trapezoidal rule, which unlike Gauss-Hermite also copes with a kink in the density."""
    weights = np.exp(-(_SCORES**2) / 2)
    norms = np.sqrt(np.cumprod(np.arange(1.0, _DEGREE + 1)))
    return np.polynomial.hermite_e.hermevander(_SCORES, _DEGREE).T[1:] * weights / weights.sum() / norms[:, None]
