"""The stages of `auto`, and the way from a cheap one that fails its checks to a safer one."""

import math

from numpy.random import Generator

from rarehpc.estimators.methods.auto.draws import Drawer
from rarehpc.estimators.methods.auto.fallback import count_failures, repeat_subsets
from rarehpc.estimators.methods.auto.options import AutoOptions
from rarehpc.estimators.methods.auto.rounds import Rounds
from rarehpc.estimators.methods.auto.survey import Survey
from rarehpc.estimators.methods.sus import SubsetOptions, Subsets
from rarehpc.estimators.protocol import (
    Asking,
    Estimate,
    Estimation,
    Request,
    Trace,
    relaying,
)
from rarehpc.model.problem import Shape

_COARSE_COST = 0.1  # the finest level that costs no more than this explores
_USEFUL_COST = 0.3
_FEWEST_SAMPLES = 200
_COMMON = 0.1  # a probability that counting finds as cheaply as anything
_DISAGREEMENT = 4.0  # standard errors


def automatic(shape: Shape, options: AutoOptions, rng: Generator, trace: Trace) -> Estimation:
    stages = _Stages(shape, options, rng, trace)
    return relaying(stages.estimate(), stages.count)


def exploring_level(shape: Shape) -> int:
    cheap = [level for level, cost in enumerate(shape.costs) if cost <= _COARSE_COST]
    return cheap[-1] if cheap else 0 if shape.costs[0] <= _USEFUL_COST else shape.finest


class _Stages:
    def __init__(self, shape: Shape, options: AutoOptions, rng: Generator, trace: Trace) -> None:
        self._shape, self._options, self._rng, self._trace = shape, options, rng, trace
        self._calls_left, self._has_hidden_region = options.max_calls, False

    def count(self, request: Request) -> Request:
        self._calls_left -= len(request.points)
        return request

    def estimate(self) -> Estimation:
        for level in dict.fromkeys([exploring_level(self._shape), self._shape.finest]):
            if (estimate := (yield from self._attempt(level))) is not None:
                return estimate
            self._trace.step("give up", level=level)
        rejected = self._trace.so_far
        estimate = yield from repeat_subsets(self._shape, self._options.rel_error, self._rng, self._trace)
        if self._has_hidden_region or _is_far_below(estimate, rejected):
            self._trace.warn(
                "Importance sampling did not pass its checks, so this is from subset simulation, which may have missed "
                "a failure region that was seen before. Estimate the modes of the limit state one by one."
            )
        return estimate

    def _attempt(self, level: int) -> Asking[Estimate | None]:
        shape, rel_error, rng, trace = self._shape, self._options.rel_error, self._rng, self._trace
        explored, is_finest = (yield from self._explore(level)), level == shape.finest
        if explored.probability >= _COMMON:
            return (yield from count_failures(shape, rel_error, self._calls_left, rng, trace)) if is_finest else None
        if is_finest:
            trace.so_far = explored

        survey = Survey(explored, level, shape, rng, trace)
        if not (yield from survey.run()):
            return None
        self._has_hidden_region = survey.has_hidden_region
        if not (len(survey.witnesses) or survey.has_found_failure):
            return explored if is_finest else None
        if not (survey.is_complete and (survey.anchors or len(survey.witnesses))):
            return None
        rounds = Rounds(survey, Drawer(level, shape, rng), rel_error, lambda: self._calls_left, rng, trace)
        estimate = yield from rounds.run()
        return None if estimate is None or (is_finest and _is_far_below(estimate, explored)) else estimate

    def _explore(self, level: int) -> Estimation:
        """Subset simulation, which takes no notice of the scale or smoothness of g."""
        options = SubsetOptions(samples=max(self._options.samples, _FEWEST_SAMPLES))
        explored = yield from Subsets(self._shape.up_to(level), options, self._rng, Trace()).estimate(level, burn_in=0)
        self._trace.step("explore", level=level, probability=explored.probability, cov=explored.cov)
        return explored


def _is_far_below(estimate: Estimate, other: Estimate) -> bool:
    """Every method errs low when it misses a region, so only a higher second opinion is evidence."""
    if not other.probability > estimate.probability > 0:
        return False
    deviation = math.sqrt(math.log1p(estimate.cov**2) + math.log1p(other.cov**2))
    return math.log(other.probability / estimate.probability) > _DISAGREEMENT * deviation
