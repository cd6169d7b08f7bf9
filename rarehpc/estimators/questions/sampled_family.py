"""The events of a family without learning. A *station* is an event with a run of `auto` of its own.

Only the first has to explore. The next starts from the failure regions of the nearest, moved to where they now lie.
Thresholds, means and deviations also share their samples, so most need no station.
"""

import copy
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy.special import log_ndtr

from rarehpc.arrays import Floats
from rarehpc.estimators.active_learning.candidates import prior
from rarehpc.estimators.auto_options import AutoOptions
from rarehpc.estimators.budget import Budget
from rarehpc.estimators.importance.adaptive_sampling import AdaptiveSampling
from rarehpc.estimators.importance.descent import first_failures
from rarehpc.estimators.importance.design_points import DesignPointSearch
from rarehpc.estimators.importance.multilevel_sampler import Batch, MultilevelSampler
from rarehpc.estimators.importance.proposals import MixtureProposal
from rarehpc.estimators.importance.stages import Stages
from rarehpc.estimators.importance.stratified import by_states
from rarehpc.estimators.protocol import Asking, Estimate, Estimation, Past, Request, Trace, tolerantly
from rarehpc.estimators.questions.family import Family
from rarehpc.estimators.questions.multiple_importance import Pooled
from rarehpc.sampling.density import Density
from rarehpc.sampling.weights import normalize

_UNLIMITED = 10**12  # so that the requests do not depend on max_calls, and a run with a larger one repeats them
_SCOUTS = 60
_FURTHER = 3.0  # standard deviations by which a region may have moved outwards
_BISECTIONS = 7  # to a fiftieth of a standard deviation
_NEAREST = 1.0  # a region nearer than this is found as cheaply by counting
_CARRIED_FAILURES = 300
_SERVED = 4.0  # the factor in probability up to which a station's density serves another threshold
_COMMON = 0.2  # the probability that the inputs' own distribution serves best
_SHARED_NUMBERS = 2**24
_FEWEST_ADDED = 100
_USUAL_VARIANCE = 1.5  # of one sample, over the probability squared; on the low side, since more can follow


@dataclass
class _EventRun:
    estimate: Estimate
    budget: Budget
    trace: Trace
    rounds: AdaptiveSampling | None = None

    @property
    def search(self) -> DesignPointSearch | None:
        proposal = self.rounds and self.rounds.proposal
        return proposal.search if isinstance(proposal, MixtureProposal) and proposal.search.design_points else None


class SampledFamily:
    """`calls` is the most that a station may take if it has to be stratified by states, or learns."""

    def __init__(self, family: Family, rng: Generator, trace: Trace, calls: int) -> None:
        self._family, self._rng, self._trace, self._calls = family, rng, trace, calls
        self._stations: dict[float, _EventRun] = {}
        self._kept: dict[float, list[Batch]] = {}
        self._pooled: Pooled | None = None
        self._prior, self._running = prior(family.dim), (math.nan, Trace())

    def so_far(self, position: float) -> Estimate | None:
        """Its failures are points of the whole problem."""
        station = self._stations.get(position)
        found = station.estimate if station else self._running[1].so_far if position == self._running[0] else None
        found = self._shared(position) or found
        return None if found is None else self._family.in_whole(position, found)

    def measure(self, position: float, rel_error: float, explored: Estimate | None = None) -> Estimation:
        """`explored` is a subset simulation of that event, if there is one already."""
        station = self._stations.get(position)
        while (shared := self._shared(position)) is not None:
            if shared.cov <= rel_error:
                return self._family.in_whole(position, shared)
            if not (yield from self._add_samples(position, shared, rel_error)):
                break
        if station is None or (
            station.estimate.probability > 0 and min(station.estimate.cov, station.budget.rel_error) > rel_error
        ):
            self._stations[position] = station = yield from self._family.at(
                position, self._visit(position, rel_error, explored)
            )
            self._trace.step("station", value=self._family.question.value(position), cov=station.estimate.cov)
            for warning in station.trace.warnings:
                self._trace.warn(f"At {self._family.name(position)}: {warning}")
        return self._family.in_whole(position, station.estimate)

    def _visit(self, position: float, rel_error: float, explored: Estimate | None) -> Asking[_EventRun]:
        family, shape, earlier = self._family, self._family.shape_at(position), self._stations.get(position)
        options = AutoOptions(max_calls=_UNLIMITED, rel_error=rel_error, samples=family.question.samples, learn=False)
        station = _EventRun(Estimate(math.nan), Budget([options]), Trace())
        if earlier is not None and earlier.rounds is not None:
            earlier.budget.goal = options
            if (estimate := (yield from earlier.rounds.run())) is not None:
                return replace(earlier, estimate=estimate)
        self._running = position, station.trace
        if shape.steps:
            past, learns = self._trace.past, family.question.learns(shape)
            station.trace.past = Past(known=family.known_at(position, [*past.known, *past.paid]))
            options = options.model_copy(update={"max_calls": max(self._calls, 1), "learn": learns})
            return replace(station, estimate=(yield from by_states(shape, options, self._rng, station.trace)))

        is_shared = family.shares_solves and shape.dim * 10 / family.question.rel_error**2 < _SHARED_NUMBERS
        kept = self._kept.setdefault(position, []) if is_shared else None
        if (proposal := (yield from self._carry_over(position, station.trace))) is not None:
            rounds = AdaptiveSampling(
                proposal, MultilevelSampler(0, shape, self._rng, kept), station.budget, station.trace, is_informed=True
            )
            if (estimate := (yield from rounds.run())) is not None:
                return replace(station, estimate=estimate, rounds=rounds)
        stages = Stages(shape, station.budget, self._rng, station.trace, explored=explored, kept=kept)
        estimate = yield from stages.estimate()
        return replace(station, estimate=estimate, rounds=stages.rounds)

    def _carry_over(self, position: float, trace: Trace) -> Asking[MixtureProposal | None]:
        """The nearest station's regions and failures, each moved along its own direction; and a look for new ones."""
        surveyed = [other for other, station in self._stations.items() if station.search and other != position]
        if not surveyed:
            return None
        near = self._stations[min(surveyed, key=lambda other: abs(other - position))]
        assert near.search is not None and near.estimate.failures is not None and near.estimate.log_weights is not None
        before = np.linalg.norm(near.search.design_points, axis=1)
        directions = np.array(near.search.design_points) / before[:, None]
        reaches = before + _FURTHER
        shares = yield from tolerantly(first_failures(directions * reaches[:, None], 0, bisections=_BISECTIONS))
        distances = shares * reaches
        points, log_weights = near.estimate.failures, near.estimate.log_weights
        owners = np.argmax(points @ directions.T - before, axis=1)
        weights = normalize(log_weights) * np.exp(log_ndtr(-distances) - log_ndtr(-before))[owners]
        if distances.min() < _NEAREST or not weights.sum() > 0:
            return None

        guess = Estimate(min(near.estimate.probability * float(weights.sum()), _COMMON))
        search = DesignPointSearch(guess, 0, self._family.shape_at(position), self._rng, trace)
        search.design_points = [
            distance * one for distance, one in zip(distances, directions, strict=True) if distance < np.inf
        ]
        search.subspace = copy.copy(near.search.subspace)
        yield from search.run(count=_SCOUTS)
        rows = self._rng.permutation(np.flatnonzero(weights))[:_CARRIED_FAILURES]
        proposal = MixtureProposal(search, self._rng)
        proposal.remember(
            points[rows] + (distances - before)[owners[rows], None] * directions[owners[rows]], weights[rows]
        )
        return proposal if search.is_complete else None

    def _shared(self, position: float) -> Estimate | None:
        """From the samples of all stations, if their searches for failure regions hold for this event too."""
        count = sum(map(len, self._kept.values()))
        station = self._stations.get(position)
        if not count or (station is not None and station.rounds is None):
            return None
        if self._pooled is None or self._pooled.batch_count != count:
            self._pooled = Pooled(self._kept, self._family)
        shared = self._pooled.estimate(position)
        checked = [other for other, one in self._stations.items() if one.rounds]
        if not (shared.probability > 0 and checked):
            return None
        # Thresholds nest, so a region that matters between two stations has shown at one of them.
        is_nested = min(checked) <= position <= max(checked) or shared.probability > _COMMON / _SERVED
        is_covered = (is_nested and not self._family.is_varied) or self._serving(position, shared.probability)
        return shared if is_covered else None

    def _serving(self, position: float, probability: float) -> list[float]:
        """The stations whose densities suit that event, the best first."""
        misfits = {}
        for other, station in self._stations.items():
            if station.rounds and station.rounds.density and station.estimate.failures is not None:
                failures, gap = (
                    station.estimate.failures[:_FEWEST_ADDED],
                    math.log(probability / station.estimate.probability),
                )
                moved, _ = self._family.rebased(self._family.lifted(failures, other), position)
                if abs(gap) <= math.log(_SERVED) and np.median(np.linalg.norm(moved - failures, axis=1)) <= _NEAREST:
                    misfits[other] = max(2 * gap, -gap)  # that of a rarer event has few samples at this one's edge
        return sorted(misfits, key=misfits.__getitem__)

    def _add_samples(self, position: float, shared: Estimate, rel_error: float) -> Asking[bool]:
        """Returns whether there is a density to draw them from."""
        density: Density | None = self._prior
        if serving := self._serving(position, shared.probability):
            position, rounds = serving[0], self._stations[serving[0]].rounds
            density = rounds.density if rounds else None
        if density is None or not (serving or shared.probability > _COMMON / _SERVED):
            return False
        points = density.sample(
            max(round(_USUAL_VARIANCE * (rel_error**-2 - shared.cov**-2)), _FEWEST_ADDED), self._rng
        )
        values = yield from self._family.at(position, _solved(points))
        self._kept.setdefault(position, []).append(Batch(density, points, values))
        return True


def _solved(points: Floats) -> Asking[Floats]:
    return (yield Request(points, 0))
