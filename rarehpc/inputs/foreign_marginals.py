"""Distributions of OpenTURNS and scipy's gaussian_kde, as ones with the methods of a frozen scipy.stats distribution.

OpenTURNS is not imported: the user's object brings all that is needed. It ends many distributions at a tail probability
of 1e-14, and solves for each quantile anew. So a distribution is taken apart as far as possible, and computed here.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from rarehpc.arrays import Floats
from rarehpc.errors import InputError
from rarehpc.inputs.mixtures import mixture, normal_mixture
from rarehpc.inputs.tabulated import Tabulated, normal_score, tabulate
from rarehpc.inputs.tails import LAST_SCORE, knots_from_density
from rarehpc.inputs.truncated import Truncated

_MOST_PARTS = 50  # of a mixture that is taken apart, unless all are normal
_NOISE = 1e-13  # in the probabilities of OpenTURNS
_LARGEST_CUT = 1e-11  # of a tail, that OpenTURNS may drop
_DENSITY_FROM = 4.5  # the score beyond which a tail comes from the density
_STEP = 1e-5
_TAKE_APART = "Give its parts as inputs of their own and combine them in g, or use a distribution of scipy.stats."

# From the parameters of OpenTURNS to scipy's name and its shapes, loc and scale.
_FAMILIES: dict[str, Callable[..., tuple[Any, ...]]] = {
    "Normal": lambda mean, std: ("norm", mean, std),
    "LogNormal": lambda mean_log, std_log, lower: ("lognorm", std_log, lower, math.exp(mean_log)),
    "Gumbel": lambda scale, mode: ("gumbel_r", mode, scale),
    "WeibullMin": lambda scale, shape, lower: ("weibull_min", shape, lower, scale),
    "WeibullMax": lambda scale, shape, upper: ("weibull_max", shape, upper, scale),
    "Frechet": lambda scale, shape, lower: ("invweibull", shape, lower, scale),
    "GeneralizedExtremeValue": lambda location, scale, shape: ("genextreme", -shape, location, scale),
    "GeneralizedPareto": lambda scale, shape, lower: ("genpareto", shape, lower, scale),
    "Gamma": lambda shape, rate, lower: ("gamma", shape, lower, 1 / rate),
    "Exponential": lambda rate, lower: ("expon", lower, 1 / rate),
    "Rayleigh": lambda scale, lower: ("rayleigh", lower, scale),
    "Logistic": lambda mean, scale: ("logistic", mean, scale),
    "Student": lambda freedom, location, scale: ("t", freedom, location, scale),
    "Uniform": lambda lower, upper: ("uniform", lower, upper - lower),
    "Triangular": lambda lower, mode, upper: ("triang", (mode - lower) / (upper - lower), lower, upper - lower),
    "Beta": lambda first, second, lower, upper: ("beta", first, second, lower, upper - lower),
    "Bernoulli": lambda probability: ("bernoulli", probability),
    "Binomial": lambda trials, probability: ("binom", round(trials), probability),
    "Poisson": lambda mean: ("poisson", mean),
    "Geometric": lambda probability: ("geom", probability),
}


def read_marginal(given: Any) -> Any:
    """Anything else is returned as it is. Raises InputError with the rest of a sentence on why it cannot be used."""
    if isinstance(given, type):
        return given
    if hasattr(given, "covariance_factor") and hasattr(given, "dataset"):
        if given.d != 1:
            raise InputError(f"is a kernel density of {given.d} variables. Give each input one of its own column.")
        return normal_mixture(given.weights, given.dataset[0], math.sqrt(given.covariance[0, 0]))
    if hasattr(given, "getDistribution") and not hasattr(given, "computeCDF"):  # such as LogNormalMuSigma
        given = given.getDistribution()
    if not hasattr(given, "computeComplementaryCDF"):
        return given
    if given.getDimension() != 1:
        raise InputError(
            f"has {given.getDimension()} variables. Give each input its getMarginal(i), and the Problem its "
            "getCopula() as copula."
        )
    return _read(given)


def _unwrapped(given: Any) -> Any:
    given = given.getImplementation() if hasattr(given, "getImplementation") else given
    if given.getClassName() == "ParametrizedDistribution":
        return _unwrapped(given.getDistributionParameters().getDistribution())
    if given.getClassName() in ("JointDistribution", "ComposedDistribution") and given.getCore().isCopula():
        return _unwrapped(given.getDistributionCollection()[0])
    return given


def _read(given: Any) -> Any:
    from scipy import stats

    given = _unwrapped(given)
    kind = given.getClassName()
    if kind in _FAMILIES:
        family, *parameters = _FAMILIES[kind](*given.getParameter())
        return getattr(stats, family)(*parameters)
    if given.isDiscrete():
        values, masses = _atoms(given)
        return stats.rv_discrete(values=(values, masses / masses.sum()))
    if (composed := _READERS[kind](given) if kind in _READERS else None) is not None:
        return composed
    if not given.isContinuous():
        raise InputError(
            f"is a {kind} with both atoms and a density. Give it as a Mixture of discrete and continuous parts."
        )
    return _tabulated(given)


def _atoms(given: Any) -> tuple[Floats, Floats]:
    support = given.getSupport()
    values, firsts = np.unique(np.ravel(support), return_index=True)
    return values, np.ravel(given.computePDF(support))[firsts]


def _normal_terms(given: Any) -> Floats | None:
    """Rows of weight, mean and standard deviation, if it is normal or has normal kernels."""
    if given.getClassName() == "Normal":
        return np.array([[1.0, *given.getParameter()]])
    if given.getClassName() != "KernelMixture" or _unwrapped(given.getKernel()).getClassName() != "Normal":
        return None
    (mean, std), bandwidth = given.getKernel().getParameter(), given.getBandwidth()[0]
    centres = np.ravel(given.getInternalSample()) + mean * bandwidth
    return np.column_stack(np.broadcast_arrays(1 / len(centres), centres, std * bandwidth))


def _read_mixture(given: Any) -> Tabulated | None:
    """KernelSmoothing gives a KernelMixture, or for many values a Mixture of those."""
    weights, parts = zip(*_mixed(given, 1.0), strict=True)
    terms = [
        found * [weight, 1, 1]
        for weight, found in zip(weights, map(_normal_terms, parts), strict=True)
        if found is not None
    ]
    if len(terms) == len(parts):
        return normal_mixture(*np.vstack(terms).T)
    if given.isContinuous() and (given.getClassName() != "Mixture" or len(parts) > _MOST_PARTS):
        return None
    atoms = np.concatenate([[], *(_atoms(part)[0] for part in parts if part.isDiscrete())])
    kinds = " and ".join(dict.fromkeys(part.getClassName() for part in parts))
    return mixture(weights, [_read(part) for part in parts], atoms, f"mixture of {kinds}")


def _mixed(given: Any, weight: float) -> Iterator[tuple[float, Any]]:
    if given.getClassName() != "Mixture":
        yield weight, given
        return
    for share, part in zip(given.getWeights(), given.getDistributionCollection(), strict=True):
        yield from _mixed(_unwrapped(part), weight * share)


def _read_truncated(given: Any) -> Truncated | None:
    if not given.isContinuous():
        return None
    return Truncated(_read(given.getDistribution()), *_ends(given.getBounds()))


def _read_composite(given: Any) -> Tabulated | None:
    function = given.getFunction()
    return _transformed(given, given.getAntecedent(), lambda x: np.ravel(function(x[:, None])))


def _read_sum(given: Any) -> Tabulated | None:
    first, *others = given.getDistributionCollection()
    factor, shift = given.getWeights()[0, 0], given.getConstant()[0]
    return None if others else _transformed(given, first, lambda x: factor * x + shift)


_READERS: dict[str, Callable[[Any], Any]] = {
    "KernelMixture": _read_mixture,
    "Mixture": _read_mixture,
    "TruncatedDistribution": _read_truncated,
    "CompositeDistribution": _read_composite,
    "LinearCombinationDistribution": _read_sum,
    "RandomMixture": _read_sum,  # its name before OpenTURNS 1.27
}


def _transformed(given: Any, argument: Any, function: Callable[[Floats], Floats]) -> Tabulated | None:
    """A monotone function of a distribution has that one's scores. None for any other function."""
    if not argument.isContinuous():
        return None
    inner = _read(argument)
    scores = np.linspace(-LAST_SCORE, LAST_SCORE, 3751)
    if isinstance(inner, Tabulated):
        scores = np.union1d(scores, inner.z)

    def at(z: Floats) -> Floats:
        beyond = ndtr(-np.abs(z))
        return function(np.where(z < 0, inner.ppf(beyond), inner.isf(beyond)))

    with np.errstate(all="ignore"):
        try:
            x, rises = at(scores), at(scores + _STEP) - at(scores - _STEP)
        except (ArithmeticError, RuntimeError, TypeError, ValueError):  # the far tails lie outside its domain
            return None
        if x[0] > x[-1]:
            x, scores, rises = x[::-1], -scores[::-1], -rises[::-1]
        if not (np.all(np.diff(x) >= -1e-12 * np.abs(x[1:])) and np.all(np.abs(x) < 1e150)):
            return None
        table = Tabulated(np.maximum.accumulate(x), scores, np.fmin(2 * _STEP / np.abs(rises), 1e300))
    quartiles, far, farthest = (table.value(np.array([-score, score])) for score in (0.67, 30, LAST_SCORE))
    low, high = np.where(np.abs(farthest - far) <= 1e-12 * np.ptp(quartiles), farthest, [-np.inf, np.inf]).tolist()
    name = inner.name if isinstance(inner, Tabulated) else _unwrapped(argument).getClassName()
    return replace(table, name=f"function of: {name}", bounds=(low, high), is_smooth=getattr(inner, "is_smooth", False))


def _ends(interval: Any) -> tuple[float, float]:
    low = interval.getLowerBound()[0] if interval.getFiniteLowerBound()[0] else -math.inf
    return low, interval.getUpperBound()[0] if interval.getFiniteUpperBound()[0] else math.inf


def _tabulated(given: Any) -> Tabulated:
    """From the probabilities of OpenTURNS, and in the tails from its density, where that goes on beyond its range."""
    kind, span = given.getClassName(), given.getRange()

    def logpdf(x: Floats) -> Floats:
        return np.reshape(given.computeLogPDF(x.reshape(-1, 1)), x.shape)

    def law(x: Floats) -> tuple[Floats, Floats]:
        below, above = (np.ravel(of(x[:, None])) for of in (given.computeCDF, given.computeComplementaryCDF))
        return normal_score(below, above), logpdf(x)

    ends, bounds = np.array([span.getLowerBound()[0], span.getUpperBound()[0]]), _ends(span)
    beyond = np.clip(ends + np.ptp(ends) * np.array([-2, 2]), *bounds)  # some ranges end at 1e-4 already
    start = np.concatenate([np.linspace(ends[0], ends[1], 33), beyond, np.ravel(given.getSingularities())])
    table = tabulate(law, start, noise=_NOISE)
    checked = table.value(np.linspace(-3.5, 3.5, 70))
    if np.any(np.abs(table.logpdf(checked) - logpdf(checked)) > 0.01):
        raise InputError(f"is a {kind} whose probabilities in OpenTURNS do not match its density. {_TAKE_APART}")

    for side, end, bound in zip((-1, 1), ends, bounds, strict=True):
        if math.isfinite(bound):
            continue
        before, first = table.value(side * np.array([_DENSITY_FROM - 0.1, _DENSITY_FROM]))
        inside, outside = end + np.array([-side, side]) * 1e-6 * np.ptp(ends)
        if logpdf(np.array([outside]))[0] > -1e300 and (tail := knots_from_density(logpdf, first, first - before)):
            table = _with_tail(table, side, *tail)
        elif (dropped := ndtr(-side * table.score(inside))) > _LARGEST_CUT:
            raise InputError(
                f"is a {kind} that OpenTURNS cuts off at {end:.6g}, at a tail probability of {dropped:.0e}. "
                f"{_TAKE_APART}"
            )
    return replace(table, name=kind, bounds=bounds)


def _with_tail(table: Tabulated, side: int, x: Floats, distances: Floats, slopes: Floats) -> Tabulated:
    is_kept = (side * table.x < side * x[0]) & (side * table.z < distances[0] - 1e-3)

    def joined(near: Floats, far: Floats) -> Floats:
        return np.append(near[is_kept][::side], far)[::side]

    return Tabulated(joined(table.x, x), joined(table.z, side * distances), joined(table.slopes, slopes))
