"""The map from a standard normal score to one physical input, accurate in both far tails."""

import math
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from rarehpc.arrays import Floats
from rarehpc.errors import InputError, describe
from rarehpc.inputs.foreign_marginals import read_marginal
from rarehpc.inputs.steps import Steps, discrete_steps, mixed_steps
from rarehpc.inputs.tabulated import Tabulated
from rarehpc.inputs.tails import LAST_SCORE, TAIL_START, tail_from_density
from rarehpc.inputs.truncated import Truncated

_PROBED_SCORES = (6, 7, 8, 8.2, 9, 10, 12, 15, 20, 25, 30, LAST_SCORE)  # beyond 8.2, Phi(z) rounds to 1
_END_SCORE = 8.3  # stands for the very end of a range
_END_OF_TABLES = 7.0  # a score beyond which the probabilities of OpenTURNS may be rounding
_LEAST_ATOM = 1e-14  # a smaller jump in a distribution function may be rounding


def _log_of_exponential(z: Floats) -> Floats:
    """The logarithm of the unit exponential variable -log(1 - Phi(z))."""
    return np.where(z < -30, log_ndtr(z), np.log(-log_ndtr(-np.maximum(z, -30))))


# By scipy's name, for loc = 0 and scale = 1. These take microseconds where scipy's own ppf takes a hundred.
_CLOSED_FORMS: dict[str, Callable[..., Floats]] = {
    "norm": lambda z: z,
    "lognorm": lambda z, s: np.exp(np.minimum(s * z, 700)),
    "uniform": ndtr,
    "expon": lambda z: -log_ndtr(-z),
    "weibull_min": lambda z, c: np.exp(_log_of_exponential(z) / c),
    "gumbel_l": _log_of_exponential,
    "gumbel_r": lambda z: -_log_of_exponential(-z),
}


class Marginal:
    """A distribution of one variable: of scipy.stats, frozen or of the newer kind, or of OpenTURNS."""

    def __init__(self, distribution: Any, name: str) -> None:
        try:
            self.distribution = distribution = read_marginal(distribution)
        except InputError as reason:
            raise InputError(f"{name} {reason}") from None
        is_newer = hasattr(distribution, "iccdf")
        self._quantiles = ("icdf", "iccdf") if is_newer else ("ppf", "isf")
        self._variance = "variance" if is_newer else "var"
        if not all(hasattr(distribution, method) for method in self._quantiles):
            raise InputError(
                f"{name} is {distribution!r}, which is no distribution of one variable. Use one such as "
                'rarehpc.distribution("lognormal", mean=5, cov=0.1), scipy.stats.norm(5, 0.5), '
                "scipy.stats.gaussian_kde(data) or one of OpenTURNS."
            )
        try:
            quartiles = [self._quantile(side, np.array(0.25)) for side in (-1, 1)]
        except Exception as error:
            raise InputError(f"{name}: {describe(error)}. Call the distribution with its parameters.") from None
        if np.ndim(quartiles[0]):
            raise InputError(f"{name} has arrays as parameters. Give each input its own name and distribution.")
        if not np.isfinite(quartiles).all():
            raise InputError(f"{name} has parameters outside their range. Check them; a scale must be > 0.")
        self.is_discrete = not hasattr(distribution, "logpdf") or bool(
            is_newer and distribution.logpdf(quartiles[0]) == math.inf
        )
        self._closed_form = closed_form(distribution)

    def __call__(self, z: Floats) -> Floats:
        """F^-1(Phi(z))."""
        if self._closed_form is not None:
            return self._closed_form(z)
        x = np.empty(z.shape)
        is_upper = z > 0
        for side, chosen in (-1, ~is_upper), (1, is_upper):
            if chosen.any():
                x[chosen] = self._outward(side, np.minimum(np.abs(z[chosen]), LAST_SCORE))
        return x

    def score(self, x: Floats) -> Floats:
        """The inverse of the call, or NaN for a value that cannot occur. An atom gets the middle of its scores."""
        return score_of(self.distribution, x, self.is_discrete)

    def slope(self, z: Floats) -> Floats:
        """dx/dz, which is phi(z) / f(x). It is 0 at the end of a bounded range, and between discrete values."""
        if self.is_discrete:
            return np.zeros(z.shape)
        with np.errstate(all="ignore"):
            slope = np.exp(-(z**2) / 2 - self.distribution.logpdf(self(z))) / math.sqrt(2 * math.pi)
        return np.where(np.isfinite(slope), slope, 0.0)

    @cached_property
    def steps(self) -> Steps | None:
        """Its states, unless it rises smoothly with its score."""
        if self.is_discrete:
            return discrete_steps(self.distribution, self)
        kind = type(getattr(self._uncut, "dist", self._uncut))
        if kind.__module__.startswith("scipy.") and kind.__name__ not in ("Mixture", "rv_histogram"):
            return None
        steps = mixed_steps(self)
        is_end_of_table = steps and kind is Tabulated and np.all(np.abs(steps.edges) > _END_OF_TABLES)
        return None if is_end_of_table else steps

    @property
    def has_smooth_density(self) -> bool:
        """A kernel density has one even where a lone value far out makes a state of its own."""
        return not self.steps or (isinstance(self._uncut, Tabulated) and self._uncut.is_smooth)

    @property
    def _uncut(self) -> Any:
        return self.distribution.parent if isinstance(self.distribution, Truncated) else self.distribution

    @cached_property
    def moments(self) -> tuple[float, float]:
        """Its mean and standard deviation."""
        if not (hasattr(self.distribution, "mean") and hasattr(self.distribution, self._variance)):
            return math.nan, math.nan
        with warnings.catch_warnings(action="ignore"):  # of integrals that do not converge
            return float(self.distribution.mean()), math.sqrt(self.variance)

    @property
    def variance(self) -> float:
        return float(getattr(self.distribution, self._variance)())

    def _outward(self, side: int, distance: Floats) -> Floats:
        """The values at a distance from the median, from the small probability beyond them and never 1 - p."""
        is_far = distance > TAIL_START
        tail = self._mended_tails.get(side) if is_far.any() else None
        if tail is None:
            return self._quantile(side, ndtr(-distance))
        x = self._quantile(side, ndtr(-np.where(is_far, 0.0, distance)))
        x[is_far] = tail(distance[is_far])
        return x

    def _quantile(self, side: int, beyond: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(getattr(self.distribution, self._quantiles[side > 0])(beyond), dtype=float)

    @cached_property
    def _mended_tails(self) -> dict[int, Callable[[Floats], Floats]]:
        reaches = {side: self._reach(side) for side in (-1, 1)}
        return {side: self._mended_tail(side, reach) for side, reach in reaches.items() if reach < LAST_SCORE}

    def _reach(self, side: int) -> float:
        """The score up to which scipy's quantiles are sound. Many compute isf(p) as ppf(1 - p), and some go wild."""
        may_stall = self.is_discrete or self._is_bounded(side)
        reach, last = TAIL_START, side * self._quantile(side, ndtr(np.array(-TAIL_START)))
        for score in _PROBED_SCORES:
            try:
                with warnings.catch_warnings(record=True, action="always", category=RuntimeWarning) as complaints:
                    x = side * self._quantile(side, ndtr(np.array(-score)))
            except (ArithmeticError, RuntimeError, ValueError):
                break
            if complaints or not np.isfinite(x) or x < last or (x == last and not may_stall):
                break
            reach, last = score, x
        return reach

    def _is_bounded(self, side: int) -> bool:
        return bool(np.isfinite(self.distribution.support()[side > 0]))

    def _mended_tail(self, side: int, reach: float) -> Callable[[Floats], Floats]:
        """From the density where that works; otherwise the input stays at its last sound value."""
        if not (self.is_discrete or self._is_bounded(side)):
            before, start = self._quantile(side, ndtr(-np.array([TAIL_START - 0.6, TAIL_START - 0.5])))
            if tail := tail_from_density(self.distribution.logpdf, start, start - before):
                return tail
        return lambda distance: self._quantile(side, ndtr(-np.minimum(distance, reach)))


def score_of(distribution: Any, x: Floats, is_discrete: bool) -> Floats:
    cdf, sf = distribution.cdf, distribution.ccdf if hasattr(distribution, "ccdf") else distribution.sf
    with np.errstate(all="ignore"):
        if is_discrete:
            mass = distribution.pmf(x)
            below, above, occurs = cdf(x) - mass / 2, sf(x) + mass / 2, mass > 0
        else:
            before = np.nextafter(x, -np.inf)
            below, above = (cdf(before) + cdf(x)) / 2, (sf(before) + sf(x)) / 2
            occurs = (distribution.logpdf(x) > -np.inf) | (cdf(x) - cdf(before) > _LEAST_ATOM)
    beyond = np.minimum(below, above)
    distance = np.where(beyond > 0, -ndtri(beyond), _END_SCORE)
    return np.where(occurs & np.isfinite(x), np.where(below < above, -distance, distance), np.nan)


def closed_form(distribution: Any) -> Callable[[Floats], Floats] | None:
    if isinstance(distribution, Tabulated):
        return distribution.value
    family = getattr(distribution, "dist", None)
    name = type(family).__name__.removesuffix("_gen")
    if family is None or name not in _CLOSED_FORMS or not type(family).__module__.startswith("scipy."):
        return None
    names = [*([family.shapes] if family.shapes else []), "loc", "scale"]
    shapes = dict(zip(names, distribution.args, strict=False)) | distribution.kwds
    loc, scale, standard = shapes.pop("loc", 0.0), shapes.pop("scale", 1.0), _CLOSED_FORMS[name]
    return lambda z: loc + scale * standard(z, **shapes)
