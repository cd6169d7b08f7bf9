"""The stages of `auto` without learning, and the way from a cheap one that fails its checks to a safer one."""

import math
from dataclasses import replace
from functools import partial

from numpy.random import Generator

from rarehpc.arrays import Floats
from rarehpc.estimators.budget import Budget
from rarehpc.estimators.importance.adaptive_sampling import AdaptiveSampling, OtherWay
from rarehpc.estimators.importance.design_points import EXPLORATION_POINTS, MOST_REGIONS, DesignPointSearch
from rarehpc.estimators.importance.fallback import count_failures, count_to_the_end, repeat_subsets
from rarehpc.estimators.importance.line_sampling import along_lines
from rarehpc.estimators.importance.multilevel_sampler import Batch, MultilevelSampler, level_hierarchy
from rarehpc.estimators.importance.proposals import MixtureProposal, Proposal
from rarehpc.estimators.importance.series_proposal import Planes, SeriesProposal
from rarehpc.estimators.protocol import (
    Asking,
    Estimate,
    Estimation,
    Request,
    Trace,
    relaying,
)
from rarehpc.estimators.subsets import SubsetOptions, Subsets
from rarehpc.model.problem import Shape
from rarehpc.sampling.density import distinct_rows

_COARSE_COST = 0.1  # the finest level that costs no more than this explores
_USEFUL_COST = 0.3
_FEWEST_SAMPLES = 200
_COMMON = 0.1  # a probability that counting finds as cheaply as anything
_DISAGREEMENT = 4.0  # standard errors


def exploring_level(shape: Shape) -> int:
    cheap = [level for level, cost in enumerate(shape.costs) if cost <= _COARSE_COST]
    return cheap[-1] if cheap else 0 if shape.costs[0] <= _USEFUL_COST else shape.finest


class Stages:
    """`suspects` are points that are known to fail, from `scouts_made` wide samples among others.

    An `explored` estimate stands in for the first subset simulation. A list of `kept` batches gets all importance
    samples.
    """

    def __init__(
        self,
        shape: Shape,
        budget: Budget,
        rng: Generator,
        trace: Trace,
        suspects: Floats | None = None,
        scouts_made: int = 0,
        explored: Estimate | None = None,
        kept: list[Batch] | None = None,
    ) -> None:
        self._shape, self._budget, self._rng, self._trace = shape, budget, rng, trace
        self._suspects, self._scouts_made = suspects, scouts_made
        self._has_hidden_region = False
        self.rounds: AdaptiveSampling | None = None  # those that gave the estimate, if any did
        self._explored, self._kept = explored, kept
        self._components = 0  # of a series system, once a solve has shown them

    def estimate(self) -> Estimation:
        while self._budget.calls_left < self._samples:  # too few for even the first subset
            counted = yield from count_to_the_end(self._shape, self._budget, self._rng, self._trace)
            if counted is not None:
                return counted
        for level in level_hierarchy(exploring_level(self._shape), self._shape):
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
        explored, is_finest = self._explored or (yield from self._explore(level)), level == shape.finest
        if explored.probability >= _COMMON:
            return (yield from count_failures(shape, budget, rng, trace)) if is_finest else None

        if is_finest and self._components > MOST_REGIONS and explored.failures is not None:
            planes = yield from Planes.measure(shape.dim, level)
            trace.step("planes", components=len(planes.relevant))
            if len(planes.relevant) > MOST_REGIONS:
                conditional_samples = explored.failures[distinct_rows(explored.failures)[0]]
                proposal = SeriesProposal(planes, conditional_samples, rng)
                if (estimate := (yield from self._sample(proposal, level, explored))) is not None:
                    return estimate

        search = DesignPointSearch(explored, level, shape, rng, trace)
        if not (
            yield from search.run(self._suspects, max(EXPLORATION_POINTS - self._scouts_made, EXPLORATION_POINTS // 2))
        ):
            return None
        self._has_hidden_region = search.has_hidden_region
        if not (len(search.conditional_samples) or search.has_found_failure):
            return explored if is_finest else None
        if not (search.is_complete and (search.design_points or len(search.conditional_samples))):
            return None
        surveyed = MixtureProposal(search, rng)
        lines = (
            None
            if is_finest
            else partial(along_lines, level, search.design_points, surveyed, shape, budget, rng, trace)
        )
        return (yield from self._sample(surveyed, level, explored, lines))

    def _sample(
        self, proposal: Proposal, level: int, explored: Estimate, other_way: OtherWay | None = None
    ) -> Asking[Estimate | None]:
        sampler = MultilevelSampler(level, self._shape, self._rng, self._kept)
        rounds = AdaptiveSampling(proposal, sampler, self._budget, self._trace, other_way=other_way)
        while (estimate := (yield from rounds.run())) is not None:
            if level == self._shape.finest and _is_far_below(estimate, explored):
                break
            if not self._budget.go_on():
                self.rounds = rounds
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
        explored = yield from relaying(self._counting_components(subsets.estimate(level, burn_in=0)), sharing)
        share(explored)
        self._trace.step("explore", level=level, probability=explored.probability, cov=explored.cov)
        return explored

    def _counting_components(self, estimation: Estimation) -> Estimation:
        """The first request of a series system also asks for its components."""
        system = self._shape.system
        if system is None or system.rule != "series":
            return (yield from estimation)
        rows = yield replace(next(estimation), components=True)
        self._components, values = rows.shape[1], system.values(rows)
        try:
            while True:
                values = yield estimation.send(values)
        except StopIteration as end:
            return end.value


def _is_far_below(estimate: Estimate, other: Estimate) -> bool:
    """Every method errs low when it misses a region, so only a higher second opinion is evidence."""
    if not other.probability > estimate.probability > 0:
        return False
    deviation = math.sqrt(math.log1p(estimate.cov**2) + math.log1p(other.cov**2))
    return math.log(other.probability / estimate.probability) > _DISAGREEMENT * deviation
