"""One distribution as plain numbers, from which a later run can tell whether it has changed.

A family of scipy.stats is known by its parameters, which no upgrade moves. Any other distribution is known only by
what it does: its quantiles far into both tails, and its states however rare.
"""

import warnings
from typing import Any

import numpy as np
from scipy.special import ndtr

from rarehpc.arrays import Floats
from rarehpc.inputs.marginals import Marginal
from rarehpc.inputs.moments import parameters_of
from rarehpc.inputs.truncated import Truncated
from rarehpc.model.rounding import are_close

# The offset keeps them off the jump of a fair coin.
_SCORES = np.concatenate([[-12, -10, -9], np.arange(-8, 8.1, 0.25), [9, 10, 12]]) + 0.0137
# In scores. Many libraries find a far quantile from 1 - p, which has few digits of p.
_LEEWAY = np.minimum(1e-6 + 1e-14 / ndtr(-np.abs(_SCORES)), 0.05)
_OF_PARAMETERS = 1e-8
_LAST_DIGITS = 1e-13
_MOST_STATES = 1000

Record = dict[str, Any]


def record_marginal(marginal: Marginal) -> Record:
    with warnings.catch_warnings(action="ignore"):
        quantiles = marginal(_SCORES)
        record = {"quantiles": quantiles.tolist(), "family": _family(marginal.distribution)}
        if marginal.is_discrete:
            record["states"] = _states(marginal.distribution, quantiles)
        elif marginal.steps is not None:
            record["jumps"] = marginal.steps.edges.tolist()
    return record


def marginal_difference(old: Record, new: Record) -> str | None:
    """Where they differ, in words that may be empty. None if they are the same distribution."""
    first, second = old["family"], new["family"]
    if first and second and first["name"] == second["name"]:
        return _parameter_difference(first["parameters"], second["parameters"])
    if "states" in old and "states" in new:
        return _state_difference(old["states"], new["states"]) or _quantile_difference(old, new)
    if not are_close(old.get("jumps", []), new.get("jumps", []), 0, 1e-4):
        return _quantile_difference(old, new) or "its atoms or gaps have moved"
    return _quantile_difference(old, new)


def _family(given: Any) -> Record | None:
    from scipy import stats

    if isinstance(given, Truncated):
        parent = _family(given.parent)
        cuts = dict(zip(("low", "high"), map(float, given.support()), strict=True))
        return parent and {"name": f"truncated {parent['name']}", "parameters": parent["parameters"] | cuts}
    family = getattr(given, "dist", None)
    name = getattr(family, "name", None)
    if not (isinstance(name, str) and type(family) is type(getattr(stats, name, None))):
        return None
    parameters = {"loc": 0.0, "scale": 1.0} | parameters_of(given)
    return {"name": name, "parameters": {key: np.asarray(value, float).tolist() for key, value in parameters.items()}}


def _parameter_difference(old: Record, new: Record) -> str | None:
    for name, value in old.items():
        is_position = name in ("loc", "low", "high")
        tolerances = (_LAST_DIGITS, _OF_PARAMETERS * old["scale"]) if is_position else (_OF_PARAMETERS, 0.0)
        if not are_close(value, new.get(name, np.nan), *tolerances):
            return f"its parameter {name} was {value}, and is {new.get(name)}"
    return None


def _states(distribution: Any, quantiles: Floats) -> list[list[float]]:
    """Pairs of a value and its probability."""
    family = getattr(distribution, "dist", distribution)
    if hasattr(family, "xk"):
        values = family.xk + (distribution.support()[0] - family.xk[0])
        return [[float(value), float(mass)] for value, mass in zip(values, family.pk, strict=True) if mass > 0]
    first, last = quantiles[np.abs(_SCORES) < 7][[0, -1]]
    values = np.union1d(quantiles, np.arange(first, last) if last - first < _MOST_STATES else [])
    return np.column_stack([values, distribution.pmf(values)]).tolist()


def _state_difference(old: list[list[float]], new: list[list[float]]) -> str | None:
    before, now = ({float(f"{value:.12g}"): mass for value, mass in states} for states in (old, new))
    for value in sorted(before | now):
        was, is_now = before.get(value, 0.0), now.get(value, 0.0)
        if not are_close(was, is_now, 1e-6):
            return f"the probability of {value:g} was {was:.7g}, and is {is_now:.7g}"
    return None


def _quantile_difference(old: Record, new: Record) -> str | None:
    before, now = np.array(old["quantiles"]), np.array(new["quantiles"])
    with np.errstate(all="ignore"):
        slopes = np.abs(np.diff(before) / np.diff(_SCORES))
        slopes = np.fmin(np.append(slopes, np.inf), np.append(np.inf, slopes))  # the lesser, so never that of a jump
    spread = np.ptp(before[np.abs(_SCORES) < 1])
    for place in np.argsort(np.abs(_SCORES)):
        if not are_close(before[place], now[place], _LAST_DIGITS, _LEEWAY[place] * slopes[place] + 1e-9 * spread):
            side = "above" if _SCORES[place] > 0 else "below"
            share = ndtr(-abs(_SCORES[place]))
            return (
                f"the value with {share:.2g} of probability {side} it was {before[place]:.9g}, and is {now[place]:.9g}"
            )
    return None
