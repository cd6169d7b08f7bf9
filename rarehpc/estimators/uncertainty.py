"""Estimates with their coefficient of variation and 95 % interval."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import betaincinv, stdtrit

from rarehpc.arrays import Floats
from rarehpc.estimators.protocol import Estimate, Trace
from rarehpc.sampling.genealogy import Genealogy

Z95 = 1.959963984540054
_LOWEST_ACCEPTANCE = 0.05
_FEWEST_CHAINS = 10
_ADVISED_CHAINS = 25  # the bias fades slowly, so the fewest are not enough to recommend


def binomial(failures: int, samples: int) -> Estimate:
    """From independent samples, with the exact interval of Clopper and Pearson."""
    safe = samples - failures
    low = float(betaincinv(failures, safe + 1, 0.025)) if failures else 0.0
    high = float(betaincinv(failures + 1, safe, 0.975)) if safe else 1.0
    if not failures:
        return Estimate(0.0, math.inf, (low, high), "no-failure")
    return Estimate(failures / samples, math.sqrt(safe / (samples * failures)), (low, high))


def lognormal(probability: float, cov: float) -> Estimate:
    """For an unbiased estimate whose logarithm is about normal."""
    variance = math.log1p(cov**2)
    centre, margin = probability * math.exp(variance / 2), math.exp(Z95 * math.sqrt(variance))
    interval = min(centre / margin, probability, 1), min(centre * margin, 1)
    return Estimate(min(probability, 1), cov, interval)


def from_terms(mean: float, deviations: Floats) -> Estimate:
    """The mean of independent terms. A variance that rests on a few large ones is uncertain itself (Satterthwaite).

    Where they are skewed, a low mean comes with a low variance, so the upper end moves out (Johnson, "Modified t tests
    and confidence intervals for asymmetrical populations").
    """
    squares = (deviations / mean) ** 2
    cov = math.sqrt(squares.sum() / (len(squares) - 1) / len(squares))
    freedom = 2 * squares.sum() ** 2 / max(float(squares @ squares), 1e-300)
    skewness = max(float(squares @ deviations) / mean / max(float(squares.sum()), 1e-200) ** 1.5, 0)  # of the mean
    found = lognormal(mean, cov * float(stdtrit(max(freedom, 2), 0.975)) / Z95)
    high = min(found.interval[1] + mean * cov * skewness * (2 * Z95**2 + 1) / 6, 1)
    return replace(found, cov=cov, interval=(found.interval[0], high))


def no_failure(upper_bound: float) -> Estimate:
    return Estimate(0.0, math.inf, (0.0, min(upper_bound, 1)), "no-failure")


def with_failures(estimate: Estimate, points: Floats, log_weights: Floats) -> Estimate:
    failed = log_weights > -np.inf
    return replace(estimate, failures=points[failed], log_weights=log_weights[failed])


def from_chains(genealogy: Genealogy, points: Floats, log_weights: Floats, bound: float = 1.0) -> Estimate:
    """The last factor of a sequential method. `log_weights` lead from its density to the failure domain.

    No weight exceeds `bound`, which limits the probability when no sample has failed.
    """
    failures = int(np.sum(log_weights > -np.inf))
    if genealogy.is_independent:
        estimate = binomial(failures, len(points))
    elif failures:
        estimate = lognormal(*genealogy.estimate(log_weights))
    else:
        estimate = no_failure(bound * lognormal(*genealogy.estimate(np.zeros(len(points)))).interval[1])
    return with_failures(estimate, points, log_weights)


def check_chain_count(chains: int, per_sample: float, trace: Trace, components: int = 1) -> None:
    """`per_sample` is the option that sets the number of chains, as a share of the samples."""
    if chains < _FEWEST_CHAINS * components:
        each = " per component" if components > 1 else ""
        trace.warn(
            f"With fewer than {_FEWEST_CHAINS} Markov chains{each} the estimate is biased, and further off than its "
            f"CoV says. Set samples = {math.ceil(_ADVISED_CHAINS * components / per_sample)} or more."
        )


def check_acceptance(acceptance: float, advice: str, trace: Trace) -> None:
    if acceptance < _LOWEST_ACCEPTANCE:
        trace.warn(
            f"The Markov chains accepted fewer than {_LOWEST_ACCEPTANCE:.0%} of their moves in a step, so the "
            f"estimate may be further off than its CoV says. {advice}"
        )


def warn_too_rare(min_probability: float, trace: Trace) -> None:
    trace.warn(
        f"The run gave up at min_probability = {min_probability:g}. Lower it, if g can be <= 0 at all and so small a "
        "probability matters."
    )
