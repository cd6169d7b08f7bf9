"""The stages of `auto` without learning, and the way from a cheap one that fails its checks to a safer one."""

import math

from numpy.random import Generator

from rarehpc.arrays import Floats
from rarehpc.estimators.methods.auto.budget import Budget
from rarehpc.estimators.methods.auto.draws import Drawer
from rarehpc.estimators.methods.auto.fallback import count_failures, count_to_the_end, repeat_subsets
from rarehpc.estimators.methods.auto.rounds import Rounds
from rarehpc.estimators.methods.auto.survey import SCOUTS, Survey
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


def exploring_level(shape: Shape) -> int:
    cheap = [level for level, cost in enumerate(shape.costs) if cost <= _COARSE_COST]
    return cheap[-1] if cheap else 0 if shape.costs[0] <= _USEFUL_COST else shape.finest


class Stages:
    """`suspects` are points that are known to fail, from `scouts_made` wide samples among others."""

    def __init__(
        self,
        shape: Shape,
        budget: Budget,
        rng: Generator,
        trace: Trace,
        suspects: Floats | None = None,
        scouts_made: int = 0,
    ) -> None:
        self._shape, self._budget, self._rng, self._trace = shape, budget, rng, trace
        self._suspects, self._scouts_made = suspects, scouts_made
        self._has_hidden_region = False

    def estimate(self) -> Estimation:
        while self._budget.calls_left < self._samples:  # too few for even the first subset
            counted = yield from count_to_the_end(self._shape, self._budget, self._rng, self._trace)
            if counted is not None:
                return counted
        for level in dict.fromkeys([exploring_level(self._shape), self._shape.finest]):
            if (estimate := (yield from self._attempt(level))) is not None:
                return estimate
            self._trace.step("give up", level=level)
        rejected = self._trace.so_far
        estimate = yield from repeat_subsets(self._shape, self._budget, self._rng, self._trace)
        if self._has_hidden_region or _is_far_below(estimate, rejected):
            self._trace.warn(
                "Importance sampling did not pass its checks, so this is from subset simulation, which may have missed "
                "a failure region that was seen before. Estimate the modes of the limit state one by one."
            )
        return estimate

    @property
    def _samples(self) -> int:
        return max(self._budget.goal.samples, _FEWEST_SAMPLES)

    def _attempt(self, level: int) -> Asking[Estimate | None]:
        shape, budget, rng, trace = self._shape, self._budget, self._rng, self._trace
        explored, is_finest = (yield from self._explore(level)), level == shape.finest
        if explored.probability >= _COMMON:
            return (yield from count_failures(shape, budget, rng, trace)) if is_finest else None

        survey = Survey(explored, level, shape, rng, trace)
        if not (yield from survey.run(self._suspects, max(SCOUTS - self._scouts_made, SCOUTS // 2))):
            return None
        self._has_hidden_region = survey.has_hidden_region
        if not (len(survey.witnesses) or survey.has_found_failure):
            return explored if is_finest else None
        if not (survey.is_complete and (survey.anchors or len(survey.witnesses))):
            return None
        rounds = Rounds(survey, Drawer(level, shape, rng), budget, rng, trace)
        while (estimate := (yield from rounds.run())) is not None:
            if is_finest and _is_far_below(estimate, explored):
                break
            if not budget.go_on():
                return estimate
        return None

    def _explore(self, level: int) -> Estimation:
        """Subset simulation, which takes no notice of the scale or smoothness of g."""
        inner, before = Trace(), self._trace.so_far

        def share(found: Estimate) -> None:
            if level == self._shape.finest and found.probability >= 0:
                self._trace.so_far = found if found.probability > 0 or not before.probability > 0 else before
            elif found.probability > 0 and not before.probability > 0:  # a coarse level bounds nothing
                self._trace.so_far = Estimate(found.probability, math.inf, (0.0, 1.0))

        def sharing(request: Request) -> Request:
            share(inner.so_far)
            return request

        subsets = Subsets(self._shape.up_to(level), SubsetOptions(samples=self._samples), self._rng, inner)
        explored = yield from relaying(subsets.estimate(level, burn_in=0), sharing)
        share(explored)
        self._trace.step("explore", level=level, probability=explored.probability, cov=explored.cov)
        return explored


def _is_far_below(estimate: Estimate, other: Estimate) -> bool:
    """Every method errs low when it misses a region, so only a higher second opinion is evidence."""
    if not other.probability > estimate.probability > 0:
        return False
    deviation = math.sqrt(math.log1p(estimate.cov**2) + math.log1p(other.cov**2))
    return math.log(other.probability / estimate.probability) > _DISAGREEMENT * deviation
