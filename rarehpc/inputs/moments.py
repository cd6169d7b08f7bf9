"""The same kind of distribution with another mean or standard deviation."""

import math
from typing import Any

from rarehpc.errors import InputError
from rarehpc.inputs.distributions import distribution
from rarehpc.inputs.tabulated import Tabulated
from rarehpc.inputs.truncated import Truncated

# By scipy's name: those whose shape follows from their moments, while their bounds stay.
_RESHAPED = {
    "lognorm": "lognormal",
    "weibull_min": "weibull",
    "gamma": "gamma",
    "invweibull": "frechet",
    "beta": "beta",
}


def moments_of(given: Any) -> tuple[float, float]:
    """Mean and standard deviation, or NaN. A truncated distribution has those from before the cut, as it was given."""
    given = given.parent if isinstance(given, Truncated) else given
    try:
        mean = float(given.mean())
        std = float(given.standard_deviation() if hasattr(given, "standard_deviation") else given.std())
    except (AttributeError, ArithmeticError, RuntimeError, ValueError):
        return math.nan, math.nan
    return mean, std


def with_moments(given: Any, mean: float, std: float) -> Any:
    """Any family that is not reshaped is shifted and stretched."""
    if isinstance(given, Truncated):
        return Truncated(with_moments(given.parent, mean, std), *given.cuts)
    old_mean, old_std = moments_of(given)
    if not (math.isfinite(old_mean) and 0 < old_std < math.inf):
        raise InputError("it has no finite mean and standard deviation.")
    if not std > 0:
        raise InputError(f"a standard deviation must be > 0, not {std}.")
    family, factor = getattr(given, "dist", None), std / old_std
    if isinstance(given, Tabulated):
        return given.stretched(factor, mean - factor * old_mean)
    if family is None:
        try:
            return factor * given + (mean - factor * old_mean)
        except (TypeError, NotImplementedError):
            raise InputError("its kind of distribution cannot be shifted and stretched.") from None
    if family.name in _RESHAPED:
        lower, upper = map(float, given.support())
        bounds = {"lower": lower} | ({"upper": upper} if math.isfinite(upper) else {})
        return distribution(_RESHAPED[family.name], mean=mean, std=std, **bounds)
    parameters = parameters_of(given)
    location = mean + factor * (parameters.get("loc", 0.0) - old_mean)
    return family(**parameters | {"loc": location, "scale": factor * parameters.get("scale", 1.0)})


def parameters_of(frozen: Any) -> dict[str, Any]:
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    return dict(zip(names, frozen.args, strict=False)) | frozen.kwds
