"""The probability of each limit, from the solves that a method makes for the system.

Where a limit's failure is also the system's, its probability is the system's times its share of the weighted failure
samples. Any other limit fails mostly where the system is safe, and only plain samples of the inputs show how often.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import betaincinv

from rarehpc.arrays import Floats
from rarehpc.estimators.limit_scales import LimitScale
from rarehpc.estimators.methods import Method
from rarehpc.estimators.modes import Mode, Modes
from rarehpc.estimators.protocol import Asking, Estimate, Estimation, Past, Request, relay
from rarehpc.estimators.result import UNCHECKED
from rarehpc.estimators.solved_failures import Flags, SolvedFailures
from rarehpc.estimators.uncertainty import binomial
from rarehpc.model.problem import Shape
from rarehpc.sampling.weights import normalize

# Each of their densities is fitted to the samples of the last, so a mode that has few samples tends to get fewer.
_FITTING = {"sis", "mlsis", "ce", "ice", "icered", "enkf", "cbree"}
_SUBSETS = {"sus", "mlsus"}
_DOWNHILL = _SUBSETS | _FITTING  # they start from plain samples, and follow the values of g
# Factors on the variance of a share, as benchmarks/modes.py shows them to be needed.
_FITTING_EFFECT, _NEGLECT_EFFECT = 2.0, 4.0
_WELL_SAMPLED = 25  # effective failures of a mode
_FEWEST_FAILURES = 5  # of a mode; fewer give only a bound


class ModeSplit:
    """For a problem with limits. It sees the components of each solve, and passes on what the method has asked for."""

    def __init__(self, method: Method, shape: Shape, past: Past) -> None:
        assert shape.limits is not None and shape.system is not None
        self._shape, self._names, self._system = shape, shape.limits.names, shape.system
        self._fails_system = self._system.fails_by_each(len(self._names))
        name = method.name if method.own is None else ""
        self._fits_densities, self._samples_evenly = name in _FITTING, name in _SUBSETS
        # A given gradient is that of the limit which is lowest in its own unit.
        self._rescales = name in _DOWNHILL and not (name == "icered" and any(shape.has_gradient))
        starts_plain = name in {*_DOWNHILL, "lines"} or (
            name == "auto" and not (method.learns(shape) or shape.steps or past.known)
        )
        self._plain_requests, self._requests = math.inf if name == "mc" else int(starts_plain), 0
        self._plain_samples = 0
        self._plain_failures = np.zeros((2, len(self._names)), int)  # sure ones, and possible ones
        self._scales: list[LimitScale] = []
        self._failures = SolvedFailures(shape)

    def watch(self, estimator: Estimation) -> Estimation:
        return relay(estimator, self._answer) if len(self._names) > 1 else estimator

    def modes(self, system: Estimate) -> Modes:
        modes = self._estimated(system)
        if not self._fails_system.all():
            return modes
        # The system's own error moves all its parts alike, so it has no say in which of them governs.
        without_error = replace(system, interval=(system.probability, system.probability))
        return modes.governed_by(self._estimated(without_error).likeliest())

    def _estimated(self, system: Estimate) -> Modes:
        """A method that has estimated the modes itself is believed."""
        if len(self._names) == 1:
            found = [_as_mode(system, system, fails_system=True)]
        elif system.modes:
            found = [_as_mode(own, system, fails) for own, fails in zip(system.modes, self._fails_system, strict=True)]
        elif system.probability >= 0:
            found = [self._own(limit, joint, system) for limit, joint in enumerate(self._with_system(system))]
        else:
            found = [Mode(math.nan)] * len(self._names)
        return Modes(zip(self._names, found, strict=True))

    def warnings(self, system: Estimate, modes: Modes) -> list[str]:
        return [
            f"Few failures of {name} were sampled, though the first samples suggest a probability of up to "
            f"{mode.interval[1]:.1g}. The method may have lost that mode, and the estimate may be too low. Use auto."
            for (name, mode), fails_system in zip(modes.items(), self._fails_system, strict=True)
            if self._fits_densities and fails_system and system.probability > 0 and not self._has_only_plain
            if mode.interval[1] > system.interval[1]
        ]

    @property
    def _has_only_plain(self) -> bool:
        return self._requests <= self._plain_requests and self._plain_samples > 0

    def _answer(self, request: Request) -> Asking[Floats]:
        self._requests += 1
        is_finest, count = request.level == self._shape.finest, len(self._names)
        if request.gradient or not (is_finest or self._rescales):
            return (yield request)
        rows = yield replace(request, components=True)
        components = np.broadcast_to(rows[:, :count], (len(rows), count))
        if is_finest:
            self._note(request.points, components)
        if self._requests == 1 and (self._rescales or self._fits_densities):
            self._scales = [LimitScale.fitted(column) for column in components.T]
        if self._rescales:
            pairs = zip(self._scales, components.T, strict=True)
            components = np.column_stack([scale.distances(column) for scale, column in pairs])
        return rows if request.components else self._system.values(components)

    def _note(self, points: Floats, components: Floats) -> None:
        """A solve without a value may count as a failure, but it does not show which limit failed."""
        is_unknown = ~np.isfinite(components).any(axis=1, keepdims=True) | self._shape.bounds_failed_solves
        possible = components <= 0
        sure = possible & ~(is_unknown & np.isneginf(components))
        failed = self._system.values(components) <= 0
        self._failures.add(points[failed], sure[failed], possible[failed])
        if self._requests <= self._plain_requests:
            self._plain_samples += len(points)
            self._plain_failures += [sure.sum(axis=0), possible.sum(axis=0)]

    def _own(self, limit: int, joint: Mode, system: Estimate) -> Mode:
        """`joint` is of the limit's failure together with the system's."""
        if self._fails_system[limit] and not self._has_only_plain:
            return joint
        if not self._plain_samples:
            return Mode(math.nan, math.inf, (joint.interval[0], 1.0), joint.share)
        sure, possible = self._plain_failures[:, limit].tolist()
        counted, high = binomial(sure, self._plain_samples), binomial(possible, self._plain_samples).interval[1]
        share = counted.probability / system.probability if self._fails_system[limit] and sure else joint.share
        if sure >= _FEWEST_FAILURES:
            return Mode(counted.probability, counted.cov, (counted.interval[0], high), share)
        if self._has_only_plain:
            return Mode(counted.probability, math.inf, (0.0, high), share)
        return Mode(math.nan, math.inf, (joint.interval[0], max(high, joint.interval[1])), share)

    def _with_system(self, system: Estimate) -> list[Mode]:
        has_samples = system.probability > 0 and len(self._failures)
        if system.failures is None or system.log_weights is None or not (has_samples and len(system.failures)):
            bound = Mode(math.nan if system.probability else 0.0, math.inf, (0.0, system.interval[1]))
            return [bound] * len(self._names)
        weights, sure, likely, possible = self._failures.behind(system.failures, normalize(system.log_weights))
        columns = zip(sure.T, likely.T, possible.T, strict=True)
        return [self._part(limit, system, weights, *flags) for limit, flags in enumerate(columns)]

    def _part(self, limit: int, system: Estimate, weights: Floats, sure: Flags, likely: Flags, possible: Flags) -> Mode:
        size, share = _effective_size(weights, likely, system.cov), weights @ likely
        effect = _FITTING_EFFECT if self._fits_densities else 1.0
        mode = _part_of(system, weights, size / effect, sure, likely, possible)
        if self._samples_evenly or share >= 0.5 or size * share >= _WELL_SAMPLED:
            return mode
        # An importance density may have neglected a minor mode, whose largest weights have then not been drawn.
        high = _part_of(system, weights, size / _NEGLECT_EFFECT, sure, likely, possible).interval[1]
        if self._fits_densities:  # or have lost it altogether; the first samples give a second opinion
            rough = self._scales[limit].rough_probability
            high = max(high, rough if mode.is_bound else min(rough, system.interval[1]))
        return replace(mode, interval=(mode.interval[0], high))


def _as_mode(own: Estimate, system: Estimate, fails_system: bool) -> Mode:
    share = min(own.probability / system.probability, 1) if fails_system and system.probability > 0 else math.nan
    # A prediction has no CoV. An infinite one would pass its interval off as a bound.
    cov = math.nan if system.status == UNCHECKED and own.probability > 0 else float(own.cov)
    return Mode(float(own.probability), cov, (float(own.interval[0]), float(own.interval[1])), float(share))


def _part_of(system: Estimate, weights: Floats, size: float, sure: Flags, likely: Flags, possible: Flags) -> Mode:
    """The share has Clopper and Pearson's interval. Its error and the system's add up in the logarithm."""
    total, (low, high) = float(system.probability), map(float, system.interval)
    least, share, most = (min(float(weights @ flags), 1.0) for flags in (sure, likely, possible))
    if system.cov == 0 and low == total:  # each state was solved, and nothing sampled
        return Mode(total * share, 0.0, (low * least, total * most + (high - total)), share)
    size = max(size, 1.0)
    lowest = float(betaincinv(size * least, size * (1 - least) + 1, 0.025)) if least else 0.0
    highest = float(betaincinv(size * most + 1, size * (1 - most), 0.975)) if most < 1 - 1e-9 else 1.0
    most = min(max(most, 1 / size), highest)  # a share of zero has no logarithm
    above = math.hypot(math.log(high / total), math.log(highest / most))
    upper = min(total * most * math.exp(above), high)
    if likely.sum() < min(_FEWEST_FAILURES, len(likely)) or size * share < 1 - share:
        return Mode(total * share, math.inf, (0.0, upper), share)
    below = math.hypot(math.log(total / low), math.log(least / lowest)) if low > 0 and lowest > 0 else math.inf
    interval = total * least * math.exp(-below), upper
    return Mode(total * share, math.hypot(system.cov, math.sqrt((1 - share) / (share * size))), interval, share)


def _effective_size(weights: Floats, fails: Flags, cov: float) -> float:
    """The number of independent samples that would give the share as precisely.

    Korn and Graubard, "Confidence intervals for proportions with small expected number of positive counts estimated
    from survey data".
    """
    share, size = float(weights @ fails), 1 / float(weights @ weights)
    # Samples from Markov chains are worth fewer than their weights say, and the CoV knows that.
    design_effect = max(cov**2 * size, 1) if cov > 0 else 1.0
    if fails.any() and not fails.all():
        size = min(size, share * (1 - share) / max(float(weights**2 @ (fails - share) ** 2), 1e-300))
    return size / design_effect
