"""One round of solves that corrects the surrogate's estimates of several events.

The surrogate is frozen first, and the candidates are fresh. Events with the same design share their candidates, and
each solve counts for all of them.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.estimators.active_learning.candidates import Candidates
from rarehpc.estimators.active_learning.corrected_terms import Allocation, CorrectedTerms
from rarehpc.estimators.active_learning.event_sets import EVENTS, Knowledge, TrackedEvent, density_of, guides_of
from rarehpc.estimators.active_learning.events import Event, margins_of
from rarehpc.estimators.active_learning.pooled_estimate import PooledEstimate
from rarehpc.estimators.active_learning.schedule import LoopState, Schedule
from rarehpc.estimators.active_learning.solving import solve
from rarehpc.estimators.budget import Context
from rarehpc.estimators.importance.two_phase import systematic_sample
from rarehpc.estimators.protocol import Asking
from rarehpc.sampling.density import log_likelihood_ratio
from rarehpc.sampling.resampling import capped


class _Group:
    """Events with the same candidates. Each `wishes` so many solves, and `demand` is what gives them that at once."""

    def __init__(self, wishes: dict[TrackedEvent, float], size: int, knowledge: Knowledge, context: Context) -> None:
        self.wishes, self.events = wishes, [*wishes, *(mode for tracked in wishes for mode in tracked.modes)]
        events, density = [tracked.event for tracked in self.events], density_of(list(wishes))
        points = density.sample(size, context.rng)
        ratios, margins = np.exp(log_likelihood_ratio(density, points)), margins_of(events, knowledge.surrogate, points)
        self.terms = [CorrectedTerms(Candidates(points, ratios, own)) for own in margins]
        self.points = events[0].lifted(points)
        self.rows = np.empty(0, np.intp)  # in the training set, of those that are still included
        alone = np.minimum(self._priorities(), 1)
        self.demand = sum(wishes.values()) * float(alone.max(axis=0).sum() / alone.sum(axis=1).sum())

    def pick(self, count: int, context: Context) -> tuple[Indices, Floats]:
        """Of the candidates that are still included; and the probability that each had."""
        probabilities = capped(self._priorities().max(axis=0), count)
        return systematic_sample(probabilities, self.terms[len(self.wishes) // 2].margins, context.rng), probabilities

    def conclude(self, widenings: list[float], is_contradicted: bool) -> None:
        for tracked, terms in zip(self.events, self.terms, strict=True):
            share = min(self.wishes.get(tracked, self.demand) / self.demand, 1)
            whole = 0.0 if tracked in self.wishes else self.terms[0].guess
            correction = terms.conclude(max(math.ceil(share * len(self.rows)), 1), widenings, is_contradicted, whole)
            tracked.pooled, tracked.reported = PooledEstimate.of(tracked.pooled, correction), None

    def _priorities(self) -> Floats:
        return np.array(
            [wish * terms.priorities() for wish, terms in zip(self.wishes.values(), self.terms, strict=False)]
        )


@dataclass(frozen=True)
class TwoPhaseCorrection:
    contradiction: float = 3.0  # times the claimed deviations; residuals so large disprove the surrogate
    sharing: float = 0.8  # candidates grow with this power of the guides, since neighbours use each other's

    def __call__(
        self, events: Sequence[TrackedEvent], knowledge: Knowledge, schedule: Schedule, now: LoopState, context: Context
    ) -> Asking[tuple[Knowledge, bool]]:
        """Each event's pooled estimate gets one more. Returns the tested surrogate, and whether it is contradicted."""
        wanted = _solves_wanted(events, knowledge, context)
        for guide in guides_of(events):
            predicted, failures = knowledge.predicted(guide.event), knowledge.failures(guide.event)
            guide.candidates = guide.importance.refine(predicted, failures, guide.candidates)
        total = np.sum(list(wanted.values()), axis=0)
        groups = self._draw(wanted, knowledge, schedule, schedule.correction_sizes(total, now), context)
        demands = np.array([group.demand for group in groups])
        counts = schedule.correction_sizes(np.append(demands.sum(), total[1:]), now)
        shares = np.diff(np.round(np.cumsum(demands) * counts[0] / demands.sum()).astype(int), prepend=0)
        sizes = {group: [share, *counts[1:]] for group, share in zip(groups, shares, strict=True) if share}
        rows = yield from _solve_phases(sizes, knowledge, context)

        tested, residual = knowledge.tested(rows, context.trace)
        pairs = zip(tested.surrogate.calibrations, knowledge.surrogate.calibrations, strict=True)
        widenings = [new.factor / old.factor for new, old in pairs]
        for group in sizes:
            group.conclude(widenings, is_contradicted=residual > self.contradiction)
        pooled = [event.pooled for group in sizes for event in group.wishes if event.pooled]
        _record(sum(counts), pooled, context)
        return tested, any(one.last.is_contradicted for one in pooled)

    def _draw(
        self,
        wanted: dict[TrackedEvent, Floats],
        knowledge: Knowledge,
        schedule: Schedule,
        planned: list[int],
        context: Context,
    ) -> list[_Group]:
        """Before the number of solves is settled, since the candidates show how many solves serve several events."""
        each = [max(count // len(wanted), 1) for count in planned]
        rarest = min(guides_of(list(wanted)), key=lambda guide: guide.candidates.probability())
        size = schedule.candidate_count(Allocation(rarest.candidates), each)
        by_design: dict[tuple[float, ...], dict[TrackedEvent, float]] = defaultdict(dict)
        for event, solves in wanted.items():
            by_design[event.event.design][event] = float(solves[0])
        most = schedule.settings.candidate_numbers // max(2 * len(wanted), context.shape.dim)
        return [
            _Group(wishes, min(round(size * _guides_sharing(wishes) ** self.sharing), most), knowledge, context)
            for wishes in by_design.values()
        ]


def _guides_sharing(events: dict[TrackedEvent, float]) -> int:
    return min(len(guides_of(list(events))), len(events))


def _solves_wanted(
    events: Sequence[TrackedEvent], knowledge: Knowledge, context: Context
) -> dict[TrackedEvent, Floats]:
    """The cheapest, or else the fewest: to max_calls, all levels cost the same."""
    for costs in knowledge.costs, [1.0] * len(knowledge.costs):
        wanted = {event: event.solves_wanted(context.budget.rel_error, costs) for event in events}
        if np.sum(list(wanted.values())) <= context.budget.calls_left:
            break
    return {event: np.maximum(solves, EVENTS.fewest_solves) for event, solves in wanted.items()}


def _solve_phases(sizes: dict[_Group, list[int]], knowledge: Knowledge, context: Context) -> Asking[Indices]:
    """On each level, a part of those that were solved on the one before. Returns the rows of all."""
    training, solved = knowledge.training, []
    for phase, level in enumerate(knowledge.surrogate.levels, start=1):
        picks = {group: group.pick(counts[phase - 1], context) for group, counts in sizes.items()}
        for group, (picked, _) in picks.items():
            group.rows = training.add(group.points[picked]) if phase == 1 else group.rows[picked]
        solved.append(np.concatenate([group.rows for group in sizes]))
        yield from solve(training, solved[-1], level, is_tolerant=training.shape.skips_missing)
        for group, (picked, probabilities) in picks.items():
            # Solves without a value are left out, and the others stand for them too.
            has_value = training.has(level)[group.rows]
            group.rows, response_rate = group.rows[has_value], max(has_value.sum(), 1) / max(len(has_value), 1)
            for tracked, terms in zip(group.events, group.terms, strict=True):
                margins = _margins_after(phase, tracked.event, group.rows, knowledge)
                terms.observe(picked[has_value], response_rate * probabilities, margins)
    return solved[0]


def _margins_after(phase: int, event: Event, rows: Indices, knowledge: Knowledge) -> Floats:
    training, surrogate = knowledge.training, knowledge.surrogate
    components = training.components[surrogate.levels[phase - 1]][rows]
    if phase == len(surrogate.levels):
        return np.where(event.occurs(components), -np.inf, np.inf)
    return knowledge.predicted(event).margin(surrogate.predict_after(phase, training.points[rows], components))


def _record(solves: int, pooled: list[PooledEstimate], context: Context) -> None:
    """The figures are those of the rarest event."""
    rarest = min(pooled, key=lambda one: one.probability)
    last = rarest.last
    figures = {"probability": last.probability, "cov": math.sqrt(last.variance) / last.probability}
    sizes = {"solves": solves, "events": len(pooled), "samples": len(last.candidates), "wrong_signs": last.wrong_signs}
    context.trace.step("audit", **sizes, **figures, is_pooled=rarest.solves > last.solves)
