"""The estimate of a whole problem, from those of its strata."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rarehpc.estimators.protocol import Estimate, Terms
from rarehpc.sampling.weights import normalize

Parts = Sequence[tuple[float, Estimate]]  # each stratum's probability, and the estimate within it


def weighted_sum(parts: Parts, unvisited: float, error: float | None = None) -> Estimate:
    """With this standard `error`, or that of their CoVs. The interval allows for all `unvisited` states to fail."""
    if error is None:
        error = math.hypot(*(mass * one.probability * one.cov for mass, one in parts if one.probability))
    values, lows, highs = np.reshape(
        [mass * np.array([one.probability, *one.interval]) for mass, one in parts], (-1, 3)
    ).T
    total = float(values.sum())
    low, high = total - math.hypot(*(values - lows)), total + math.hypot(*(highs - values)) + unvisited
    return Estimate(min(total, 1), error / total if total else math.inf, (max(low, 0), min(high, 1)))


def summed_modes(parts: Parts, unvisited: float) -> tuple[Estimate, ...]:
    """There are none unless every stratum in which something failed has its own."""
    count = max((len(one.modes) for _, one in parts), default=0)
    if any(one.probability > 0 and not one.modes for _, one in parts):
        return ()
    return tuple(
        weighted_sum([(mass, one.modes[mode] if one.modes else one) for mass, one in parts], unvisited)
        for mode in range(count)
    )


def with_samples_of(parts: Parts, whole: Estimate) -> Estimate:
    failures, terms = [], []
    for mass, own in parts:
        if own.failures is not None and own.log_weights is not None and len(own.failures):
            failures.append((mass, Terms(own.failures, own.probability * normalize(own.log_weights))))
            terms.append((mass, own.terms) if own.terms else failures[-1])
    if not failures:
        return whole
    samples = Terms.sum_of(failures)
    corrected = Terms.sum_of(terms) if any(own.terms for _, own in parts) else None
    return replace(whole, failures=samples.points, log_weights=np.log(samples.weights + 1e-300), terms=corrected)
