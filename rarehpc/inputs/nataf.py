"""The correlation of normal scores that gives physical inputs a wanted Pearson or Spearman correlation."""

import math
from collections.abc import Mapping
from functools import cache
from numbers import Real
from typing import Any

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.capacity import usable_memory
from rarehpc.errors import InputError
from rarehpc.inputs.marginals import Marginal
from rarehpc.validation import unknown

_DEGREE = 80
_LAST_SCORE = 14
_NODES, _NODES_FOR_GAPS = 561, 14_001
_ROUNDING = 1e-9
_MATRIX_COPIES = 8


def score_factor(marginals: Mapping[str, Marginal], correlation: Any, rank_correlation: Any = None) -> Floats:
    """The lower Cholesky factor of the scores' correlation matrix, in the order of `marginals`."""
    names = list(marginals)
    if _MATRIX_COPIES * 8 * len(names) ** 2 > usable_memory():
        raise InputError(
            f"correlation: a matrix for {len(names):,} inputs does not fit in memory. Use a RandomField, or a copula "
            "for the few that are dependent."
        )
    pearson, spearman = _matrix(names, correlation, "correlation"), _matrix(names, rank_correlation, "rank_correlation")
    for i, j in np.argwhere(np.triu(pearson * spearman, 1)):
        raise InputError(f"{names[i]} and {names[j]} have both a correlation and a rank_correlation. Keep one.")
    _factor(
        pearson + np.tril(spearman, -1),
        "These correlations contradict each other, or tie an input to the others completely",
    )
    series = cache(lambda name: _hermite_series(name, marginals[name]))
    gaussian = np.eye(len(names))
    for i, j in np.argwhere(np.triu(pearson, 1)):
        products = series(names[i]) * series(names[j])
        gaussian[i, j] = gaussian[j, i] = _solve(products, pearson[i, j], f"{names[i]} and {names[j]}")
    for i, j in np.argwhere(np.triu(spearman, 1)):
        if discrete := [names[index] for index in (i, j) if marginals[names[index]].is_discrete]:
            raise InputError(f"{discrete[0]} is discrete, so its ranks tie. Leave it out, or use a copula.")
        gaussian[i, j] = gaussian[j, i] = 2 * math.sin(math.pi * spearman[i, j] / 6)
    return _factor(gaussian, "No Gaussian copula gives these distributions all these correlations at once")


class Correlations:
    """What becomes of the scores' correlations when one input changes its shape a little, and Pearson's stay."""

    def __init__(self, marginals: Mapping[str, Marginal], correlation: Any, factor: Floats) -> None:
        self._names = list(marginals)
        self._pearson, self._gaussian = _matrix(self._names, correlation, "correlation"), factor @ factor.T
        linked = np.count_nonzero(self._pearson, axis=0) > 1
        self._series = {
            place: _hermite_series(name, marginals[name]) for place, name in enumerate(marginals) if linked[place]
        }

    def regression(self, place: int, changed: Marginal) -> tuple[Floats, float]:
        """The mean of that input's score as a combination of the others', and its variance around that."""
        row, others = self._gaussian[place].copy(), np.arange(len(self._names)) != place
        if len(partners := np.flatnonzero(self._pearson[place] * others)):
            products = np.array([self._series[other] for other in partners.tolist()]) * _hermite_series("", changed)
            rho, powers = row[partners, None], np.arange(1, _DEGREE + 1)
            gaps = np.vecdot(products, rho**powers) - self._pearson[place, partners]
            row[partners] -= gaps / np.vecdot(products, powers * rho ** (powers - 1))  # a step of Newton's
        weights = np.zeros(len(row))
        weights[others] = np.linalg.solve(self._gaussian[others][:, others], row[others])
        return weights, 1 - float(weights @ row)


def _matrix(names: list[str], given: Any, setting: str) -> Floats:
    if given is None:
        return np.eye(len(names))
    return _from_pairs(names, given, setting) if isinstance(given, Mapping) else _from_rows(names, given, setting)


def _factor(matrix: Floats, fault: str) -> Floats:
    try:
        return np.linalg.cholesky(matrix).astype(float)
    except np.linalg.LinAlgError:
        raise InputError(
            f"{fault}: the matrix is not positive definite (lowest eigenvalue {np.linalg.eigvalsh(matrix)[0]:.3g}). "
            "Weaken the strongest ones."
        ) from None


def _from_rows(names: list[str], rows: Any, setting: str) -> Floats:
    count = len(names)
    try:
        matrix = np.array(rows, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape != (count, count):
        raise InputError(
            f"{setting} must be a {count} x {count} matrix of numbers, with a row for each of {', '.join(names)} "
            "and none for constants, fields or conditional inputs. Or give it by pairs of names."
        )
    if not np.allclose(np.diag(matrix), 1, rtol=0, atol=_ROUNDING):
        raise InputError(f"{setting} must have ones on its diagonal. Give correlations, not covariances.")
    for i, j in zip(*np.triu_indices(count, 1), strict=True):
        _check_entry(names[i], names[j], float(matrix[i, j]))
        if not abs(matrix[i, j] - matrix[j, i]) <= _ROUNDING:
            raise InputError(
                f"{setting} has both {matrix[i, j]} and {matrix[j, i]} for {names[i]} and {names[j]}. "
                "Make it symmetric."
            )
    return matrix


def _from_pairs(names: list[str], table: Mapping[Any, Any], setting: str) -> Floats:
    """From {("a", "b"): 0.3}, or from {"a": {"b": 0.3}} as TOML's `a.b = 0.3` gives it."""
    entries: list[tuple[Any, Any]] = []
    for key, value in table.items():
        entries += [((key, other), value[other]) for other in value] if isinstance(value, Mapping) else [(key, value)]
    matrix, given = np.eye(len(names)), dict[frozenset[str], float]()
    for pair, value in entries:
        if not (isinstance(pair, tuple) and len(pair) == len(set(pair)) == 2):
            raise InputError(
                f'{setting}: {pair!r} is no pair of two inputs. Write {{("a", "b"): 0.3}}, or a.b = 0.3 in a job.'
            )
        for name in pair:
            if name not in names:
                raise InputError(f"{setting}: {unknown('random input', name, names)}")
        _check_entry(pair[0], pair[1], value)
        if given.setdefault(frozenset(pair), value) != value:
            raise InputError(f"{setting} has two values for {pair[0]} and {pair[1]}. Keep one.")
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
            f"Use a value between {_shown(pearson(-1))} and {_shown(pearson(1))}, or give a rank_correlation."
        )
    return float(brentq(lambda rho: pearson(rho) - wanted, -1, 1, xtol=1e-14))


def _shown(limit: float) -> str:
    return f"{limit:.3f}" if abs(limit) >= 0.1 else f"{limit:.3g}"


def _hermite_series(name: str, marginal: Marginal) -> Floats:
    """The standardised input in orthonormal Hermite polynomials of its score, from degree 1."""
    if marginal.is_discrete:
        raise InputError(f"{name} is discrete. Only continuous inputs can be correlated; leave it out.")
    scores, rows = _hermite_quadrature(_NODES)
    values = marginal(scores)
    coefficients = rows @ (values - values[len(values) // 2])
    variance = float(coefficients @ coefficients)
    if not math.isclose(variance, marginal.variance, rel_tol=0.01):
        # A gap between modes puts variance into degrees whose powers of a correlation vanish.
        scores, rows = _hermite_quadrature(_NODES_FOR_GAPS)
        values, weights = marginal(scores), np.exp(-(scores**2) / 2)
        values = values - np.average(values, weights=weights)
        coefficients, variance = rows @ values, float(np.average(values**2, weights=weights))
        if not math.isclose(variance, marginal.variance, rel_tol=0.05) or coefficients @ coefficients < variance / 2:
            raise InputError(
                f"{name} has no finite variance, or too irregular a distribution to compute a Pearson correlation "
                "for. Leave it out of the correlation, or give a rank_correlation."
            )
    return coefficients / math.sqrt(variance)


@cache
def _hermite_quadrature(nodes: int) -> tuple[Floats, Floats]:
    """Scores, and rows of the trapezoidal rule, which unlike Gauss-Hermite also copes with a kink in the density."""
    scores = np.linspace(-_LAST_SCORE, _LAST_SCORE, nodes)
    weights = np.exp(-(scores**2) / 2)
    norms = np.sqrt(np.cumprod(np.arange(1.0, _DEGREE + 1)))
    return scores, np.polynomial.hermite_e.hermevander(scores, _DEGREE).T[1:] * weights / weights.sum() / norms[:, None]
