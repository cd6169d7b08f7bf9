"""The inputs in words and numbers, for a reader who has not seen their code."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri

from rarehpc.inputs.conditional import Conditional
from rarehpc.inputs.distributions import usual_name
from rarehpc.inputs.inputs import Inputs, NamedInputs
from rarehpc.inputs.marginals import Marginal
from rarehpc.inputs.moments import moments_of, parameters_of
from rarehpc.inputs.random_field import RandomField
from rarehpc.inputs.tabulated import Tabulated
from rarehpc.inputs.truncated import Truncated

_MOST_ROWS = 200
_BY_MOMENTS = {
    "norm",
    "gumbel_r",
    "gumbel_l",
    "lognorm",
    "weibull_min",
    "gamma",
    "invweibull",
    "expon",
    "uniform",
    "beta",
}


def describe_inputs(inputs: Inputs) -> list[dict[str, Any]]:
    """For each: name, kind, and as far as it has them mean, std, and the quantiles low (5 %) and high (95 %)."""
    if not isinstance(inputs, NamedInputs):
        name = "u0" if inputs.dim == 1 else f"u0 to u{inputs.dim - 1}"
        return [{"name": name, "kind": "standard normal, independent", "mean": 0.0, "std": 1.0}]
    rows = [{"name": name} | describe_input(part) for name, part in list(inputs.parts.items())[:_MOST_ROWS]]
    if left := len(inputs.parts) - len(rows):
        rows.append({"name": f"and {left:,} more", "kind": ""})
    return rows


def describe_dependence(inputs: Inputs) -> list[str]:
    if not isinstance(inputs, NamedInputs):
        return []
    lines, names = [], [name for name, part in inputs.parts.items() if isinstance(part, Marginal)]
    titles = {"correlation": "Pearson correlation", "rank_correlation": "Rank correlation", "copula": "Copula"}
    for setting, title in titles.items():
        given = getattr(inputs.joining, setting)
        if given is not None and not isinstance(given, Mapping):
            given = {tuple(names): given} if setting == "copula" else _as_pairs(np.array(given, float), names)
        for key, value in (given or {}).items():
            pairs = {key: value} if isinstance(key, tuple) else {(key, other): inner for other, inner in value.items()}
            lines += [f"{title} of {' and '.join(pair)}: {_shown(one)}" for pair, one in pairs.items()]
    return lines if len(lines) <= _MOST_ROWS else [*lines[:_MOST_ROWS], f"And {len(lines) - _MOST_ROWS:,} more."]


def _as_pairs(matrix: np.ndarray, names: list[str]) -> dict[tuple[str, str], float]:
    return {(names[i], names[j]): float(matrix[i, j]) for i, j in np.argwhere(np.triu(matrix, 1))}


def describe_input(part: float | Marginal | Conditional | RandomField) -> dict[str, Any]:
    if isinstance(part, float):
        return {"kind": "constant", "mean": part}
    if isinstance(part, Conditional):
        return {"kind": f"{part.name}, with {_shown(part.parameters)}"}
    if isinstance(part, RandomField):
        row = {"kind": "normal", "mean": 0.0, "std": 1.0} if part.marginal is None else describe_input(part.marginal)
        return row | {"kind": f"random field, {row['kind']} at each point: {part.outline}"}
    (mean, std), (low, high) = moments_of(part.distribution), part(ndtri(np.array([0.05, 0.95]))).tolist()
    return {"kind": _kind(part.distribution), "mean": mean, "std": std, "low": low, "high": high}


def _kind(given: Any) -> str:
    if isinstance(given, Truncated):
        return "{}, cut to {:.6g} to {:.6g} (mean and std are from before the cut)".format(
            _kind(given.parent), *given.support()
        )
    family = getattr(given, "dist", None)
    if isinstance(given, Tabulated):
        return given.name
    if hasattr(given, "xk"):
        return f"discrete, with {len(given.xk):,} values"
    if family is None:
        return " ".join(str(given).split()) if hasattr(given, "iccdf") else type(given).__name__
    if family.name not in _BY_MOMENTS:
        return f"{family.name}, with {_shown(parameters_of(given))}"
    lower, upper = given.support()
    if np.isfinite(upper):
        return f"{usual_name(family.name)}, from {lower:.6g} to {upper:.6g}"
    return usual_name(family.name) + (f", above {lower:.6g}" if np.isfinite(lower) and lower else "")


def _shown(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{key} = {_shown(inner)}" for key, inner in value.items())
    if isinstance(value, float):
        return f"{value:.6g}"
    return (
        "a function of earlier inputs"
        if callable(value) and hasattr(value, "__code__")
        else " ".join(str(value).split())
    )
