"""Distributions as engineers state them: by mean, and standard deviation or coefficient of variation."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from rarehpc.bundled import canonical
from rarehpc.errors import InputError
from rarehpc.validation import unknown

_MOMENTS = ("mean", "std", "cov")
_Arguments = tuple[float, ...]  # scipy's: the shapes, loc and scale


def _lognormal(mean: float, std: float, lower: float = 0.0) -> _Arguments:
    log_variance = math.log1p((std / _above(mean, lower)) ** 2)
    return math.sqrt(log_variance), lower, (mean - lower) * math.exp(-log_variance / 2)


def _gumbel(mean: float, std: float) -> _Arguments:
    scale = std * math.sqrt(6) / math.pi
    return mean - np.euler_gamma * scale, scale


def _weibull(mean: float, std: float, lower: float = 0.0) -> _Arguments:
    from scipy.optimize import brentq

    cov = std / _above(mean, lower)
    if not 1e-5 <= cov <= 1e3:
        raise InputError(f"A Weibull distribution with a CoV of {cov:.3g} is out of reach. Use 1e-5 to 1000.")
    power = brentq(lambda p: math.lgamma(1 + 2 * p) - 2 * math.lgamma(1 + p) - math.log1p(cov**2), 1e-6, 20, xtol=1e-18)
    return 1 / power, lower, (mean - lower) / math.gamma(1 + power)


def _gamma(mean: float, std: float, lower: float = 0.0) -> _Arguments:
    return (_above(mean, lower) / std) ** 2, lower, std**2 / (mean - lower)


def _beta(mean: float, std: float, lower: float = 0.0, upper: float = 1.0) -> _Arguments:
    if not lower < mean < upper:
        raise InputError(f"mean = {mean} must lie between lower = {lower} and upper = {upper}. Set those bounds.")
    widest = math.sqrt((mean - lower) * (upper - mean))
    if std >= widest:
        raise InputError(f"With this mean and these bounds, std must be < {widest:.4g}. Lower it, or widen the bounds.")
    total, share = (widest / std) ** 2 - 1, (mean - lower) / (upper - lower)
    return share * total, (1 - share) * total, lower, upper - lower


def _above(mean: float, lower: float) -> float:
    if mean <= lower:
        raise InputError(f"mean = {mean} must be above the lower bound {lower}. Raise it, or set lower.")
    return mean - lower


# scipy's name, the bounds that can be set, and the way to scipy's arguments.
_FAMILIES: dict[str, tuple[str, tuple[str, ...], Callable[..., _Arguments]]] = {
    "normal": ("norm", (), lambda mean, std: (mean, std)),
    "lognormal": ("lognorm", ("lower",), _lognormal),
    "gumbel": ("gumbel_r", (), _gumbel),
    "weibull": ("weibull_min", ("lower",), _weibull),
    "gamma": ("gamma", ("lower",), _gamma),
    "beta": ("beta", ("lower", "upper"), _beta),
    "uniform": ("uniform", (), lambda mean, std: (mean - math.sqrt(3) * std, math.sqrt(12) * std)),
}


def distribution(name: str, /, **parameters: float) -> Any:
    """A frozen scipy.stats distribution from `mean` and either `std` or `cov`, all of the variable itself.

    `name` is normal, lognormal, gumbel (of maxima), weibull (of minima), gamma, beta or uniform. `lower` shifts
    a lognormal, Weibull or gamma distribution; beta and uniform take `lower` and `upper`. Any other name of
    scipy.stats takes scipy's own parameters.
    """
    from scipy import stats

    for key, value in parameters.items():
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"{key} = {value!r} is not allowed. Use a number.")
    name = canonical(str(name)).replace("log-", "log").replace("gaussian", "normal").replace("-", "_")
    is_scipys = isinstance(getattr(stats, name, None), stats.rv_continuous | stats.rv_discrete)
    if name == "uniform" and (not parameters or parameters.keys() & {"lower", "upper"}):
        return stats.uniform(*_between(parameters))
    if is_scipys and not parameters.keys() & {*_MOMENTS, "lower", "upper"}:
        return _by_scipys_parameters(getattr(stats, name), parameters)
    name = {scipys: ours for ours, (scipys, _, _) in _FAMILIES.items()}.get(name, name)
    if name not in _FAMILIES:
        fault = f"{name} cannot be given by mean and std." if is_scipys else unknown("distribution", name, _FAMILIES)
        raise InputError(f"{fault} Other distributions of scipy.stats take scipy's own parameters.")
    scipys_name, bounds, arguments = _FAMILIES[name]
    _check_keys(name, parameters, [*_MOMENTS, *bounds])
    given_bounds = {key: parameters[key] for key in bounds if key in parameters}
    return getattr(stats, scipys_name)(*arguments(*_mean_and_std(name, parameters), **given_bounds))


def _mean_and_std(name: str, parameters: dict[str, float]) -> tuple[float, float]:
    if "mean" not in parameters or ("std" in parameters) == ("cov" in parameters):
        raise InputError(f"A {name} distribution needs mean, and either std or cov (std / mean).")
    mean = parameters["mean"]
    std = parameters["std"] if "std" in parameters else parameters["cov"] * abs(mean)
    if std <= 0:
        raise InputError(
            f"The standard deviation is {std}; it must be > 0. With mean = 0 give std, not cov. "
            "For a constant, give the number alone."
        )
    return mean, std


def _between(parameters: dict[str, float]) -> _Arguments:
    if parameters.keys() != {"lower", "upper"} or parameters["lower"] >= parameters["upper"]:
        raise InputError("A uniform distribution needs either lower < upper, or mean with std or cov.")
    return parameters["lower"], parameters["upper"] - parameters["lower"]


def _by_scipys_parameters(family: Any, parameters: dict[str, float]) -> Any:
    shapes = (family.shapes or "").replace(",", " ").split()
    placing = ["loc", "scale"] if hasattr(family, "pdf") else ["loc"]
    _check_keys(family.name, parameters, [*shapes, *placing, *_MOMENTS * (family.name in _FAMILIES)])
    if missing := [shape for shape in shapes if shape not in parameters]:
        instead = ", or mean with std or cov" * (family.name in _FAMILIES)
        raise InputError(f"scipy.stats.{family.name} needs {' and '.join(missing)}{instead}.")
    return family(**parameters)


def _check_keys(name: str, parameters: dict[str, float], valid: list[str]) -> None:
    for key in parameters:
        if key not in valid:
            raise InputError(f"{name}: {unknown('parameter', key, valid)}")
