"""An estimate without a surrogate: explore, search for design points, and sample; else a safer, slower way."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from rarehpc.arrays import Floats
from rarehpc.estimators.budget import Context
from rarehpc.estimators.importance.adaptive_sampling import AdaptiveSampling
from rarehpc.estimators.importance.design_points import SEARCH, DesignPointSearch
from rarehpc.estimators.importance.fallback import count_failures, count_to_the_end, repeat_subsets
from rarehpc.estimators.importance.line_sampling import try_lines
from rarehpc.estimators.importance.long_series import LongSeries
from rarehpc.estimators.importance.multilevel_sampler import MultilevelSampler, level_hierarchy
from rarehpc.estimators.importance.proposals import MixtureProposal, Proposal, WeightedFailures
from rarehpc.estimators.importance.series_proposal import SeriesProposal
from rarehpc.estimators.protocol import Asking, Estimate, Estimation, Request, Trace, changing
from rarehpc.estimators.subsets import SubsetOptions, Subsets


@dataclass(frozen=True)
class StageSettings:
    fewest_samples: int = 200  # in each step of the exploration; fewer lose failure regions
    common: float = 0.1  # a probability that counting finds as cheaply as anything
    disagreement: float = 4.0  # standard errors, by which an estimate may lie below an earlier one


STAGES = StageSettings()
# Another way to sample, given the level, its design points and its failures. It returns None if it does not suit.
FirstTry = Callable[[int, list[Floats], WeightedFailures], Asking[Estimate | None]]


@dataclass(frozen=True)
class HeadStart:
    """What another method has found already."""

    explored: Estimate | None = None  # it stands in for the first subset simulation
    failures: Floats | None = None  # that the design points must explain
    exploration_points: int = 0  # that have been solved


class Stages:
    """`sampling` is the importance sampling that gave the estimate, if one did."""

    def __init__(
        self,
        context: Context,
        samples: int,
        head_start: HeadStart | None = None,
        keeps_draws: bool = False,
        first_try: FirstTry | None = None,
        settings: StageSettings = STAGES,
    ) -> None:
        self._context, self._keeps_draws, self._settings = context, keeps_draws, settings
        self._samples = max(samples, settings.fewest_samples)
        self._head_start = head_start or HeadStart()
        self._first_try = first_try
        self._has_hidden_region = False
        self.sampling: AdaptiveSampling | None = None

    def estimate(self) -> Estimation:
        context = self._context
        while context.budget.calls_left < self._samples:  # too few for even the first subset
            if (counted := (yield from count_to_the_end(context))) is not None:
                return counted
        series = yield from LongSeries.recognise(context)
        if series and (yield from series.has_hidden_region()):
            series, self._has_hidden_region = None, True
        if series and (estimate := (yield from series.estimate())):
            return estimate
        for level in level_hierarchy(context.shape):
            if (estimate := (yield from self._from_level(level, series))) is not None:
                return estimate
            context.trace.step("give up", level=level)
        rejected = context.trace.so_far
        estimate = yield from repeat_subsets(context)
        if self._has_hidden_region or self._is_far_below(estimate, rejected):
            context.trace.warn(
                "Importance sampling did not pass its checks, so this is from subset simulation, which may have missed "
                "a failure region that was seen before. Estimate the modes of the limit state one by one."
            )
        return estimate

    def _from_level(self, level: int, series: LongSeries | None) -> Asking[Estimate | None]:
        context, head_start = self._context, self._head_start
        is_finest = level == context.shape.finest
        explored = head_start.explored or (yield from self._explore(level))
        if explored.probability >= self._settings.common:
            return (yield from count_failures(context)) if is_finest else None
        if is_finest and series and explored.probability > 0:
            near_planes = SeriesProposal(series.planes, explored, context.rng)
            if (estimate := (yield from self._sample(near_planes, level, []))) is not None:
                return estimate

        search = DesignPointSearch(explored, level, context.shape, context.rng, context.trace)
        count = max(SEARCH.exploration_points - head_start.exploration_points, SEARCH.exploration_points // 2)
        if not (yield from search.run(head_start.failures, count)):
            return None
        self._has_hidden_region |= search.has_hidden_region
        if not (len(search.conditional_samples) or search.has_found_failure):
            return explored if is_finest else None
        if not (search.is_complete and search.has_regions):
            return None
        proposal, points = MixtureProposal(search, context.rng), search.design_points
        if self._first_try and (estimate := (yield from self._first_try(level, points, proposal.failures()))):
            return estimate
        return (yield from self._sample(proposal, level, points))

    def _sample(self, proposal: Proposal, level: int, design_points: list[Floats]) -> Asking[Estimate | None]:
        """From a coarse level, lines are tried once if the weights stay uneven."""
        context = self._context
        sampler = MultilevelSampler(level_hierarchy(context.shape, level), context.shape, context.rng)
        sampling = AdaptiveSampling(proposal, sampler, context, keeps_draws=self._keeps_draws)
        may_try_lines = sampler.is_coarse
        while not sampling.is_exhausted:
            if (estimate := (yield from sampling.next_round())) is not None:
                self.sampling = sampling
                return estimate
            if may_try_lines and sampling.is_uneven:
                may_try_lines = False
                if (estimate := (yield from try_lines(level, design_points, proposal.failures(), context))) is not None:
                    return estimate
        return None

    def _explore(self, level: int) -> Estimation:
        """Subset simulation, which takes no notice of the scale or smoothness of g."""
        shape, trace = self._context.shape, self._context.trace
        inner, before = Trace(), trace.so_far

        def report(found: Estimate) -> None:
            if level == shape.finest and found.probability >= 0:
                trace.so_far = found if found.probability > 0 or not before.probability > 0 else before
            elif found.probability > 0 and not before.probability > 0:  # a coarse level bounds nothing
                trace.so_far = Estimate(found.probability, math.inf, (0.0, 1.0))

        def reporting(request: Request) -> Request:
            report(inner.so_far)
            return request

        subsets = Subsets(shape.up_to(level), SubsetOptions(samples=self._samples), self._context.rng, inner)
        explored = yield from changing(subsets.estimate(level, burn_in=0), reporting)
        report(explored)
        trace.step("explore", level=level, probability=explored.probability, cov=explored.cov)
        return explored

    def _is_far_below(self, estimate: Estimate, other: Estimate) -> bool:
        """Every method errs low when it misses a region, so only a higher second opinion is evidence."""
        if not other.probability > estimate.probability > 0:
            return False
        deviation = math.sqrt(math.log1p(estimate.cov**2) + math.log1p(other.cov**2))
        return math.log(other.probability / estimate.probability) > self._settings.disagreement * deviation
