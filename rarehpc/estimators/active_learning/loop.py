"""The active-learning loop: fit, decide, and then either learn from more solves or correct the estimates with some.

It serves one event or many, and is handed all its parts.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.estimators.active_learning.acquisition import Acquisition
from rarehpc.estimators.active_learning.advice import SHRUNK, Advice
from rarehpc.estimators.active_learning.correction import TwoPhaseCorrection
from rarehpc.estimators.active_learning.event_sets import EventSet, Knowledge, TrackedEvent
from rarehpc.estimators.active_learning.exploration import Exploration
from rarehpc.estimators.active_learning.first_level import is_misleading
from rarehpc.estimators.active_learning.schedule import LoopState, Schedule
from rarehpc.estimators.active_learning.solving import differentiate, solve
from rarehpc.estimators.active_learning.stopping import Decision, StoppingRule
from rarehpc.estimators.active_learning.unexplained_failures import UnexplainedFailures
from rarehpc.estimators.budget import Budget, Context
from rarehpc.estimators.protocol import Asking, Estimate, Request
from rarehpc.estimators.result import UNCHECKED
from rarehpc.estimators.uncertainty import binomial, with_failures
from rarehpc.sampling.subspace import WHOLE_SPACE
from rarehpc.surrogates.surrogate import Surrogate
from rarehpc.surrogates.training_set import TrainingSet


@dataclass(frozen=True)
class LoopSettings:
    search_residual: float = 2.0  # after errors so far above the claimed deviation, the regions are searched anew
    first_fits: int = 3  # before the surrogate is taken seriously
    kept_solves: int = 30  # with which its first fit is
    many_checks: int = 200  # which say more of the failure regions than the exploration points do
    paired: int = 10  # points of a round, besides the exploration points, that are solved on every level


@dataclass(frozen=True)
class Parts:
    surrogate: Surrogate
    exploration: Exploration
    acquisition: Acquisition
    correction: TwoPhaseCorrection
    stopping_rule: StoppingRule
    schedule: Callable[[Budget], Schedule]
    advice: Advice
    settings: LoopSettings = LoopSettings()


class ActiveLearningLoop:
    knowledge: Knowledge

    def __init__(self, events: EventSet, training: TrainingSet, parts: Parts, context: Context) -> None:
        self.events, self.parts, self._training, self._context = events, parts, training, context
        self._unexplained = UnexplainedFailures(training, parts.surrogate.levels[0])
        self._history: list[LoopState] = []

    def solve_initial_design(self) -> Asking[None]:
        training, context, exploration = self._training, self._context, self.parts.exploration
        dim, levels = self.events.focus.event.dim, self.parts.surrogate.levels
        wanted = exploration.design_sizes(training.shape.dim, training.shape.has_gradient[levels[0]], training.known)
        near, far = self._schedule.design_sizes(*wanted)
        points = exploration.initial_design((near, far), dim, context.rng)
        if training.known and not far:
            beyond = exploration.beyond(self._solved_points[: training.known], context.rng)
            points = np.vstack([points, beyond[: self._schedule.calls_for_learning]])
        points = np.hstack([points, np.resize(self.events.first_designs, (len(points), training.shape.dim - dim))])
        # An earlier attempt has solved some of these very points, or others that serve as well.
        found = training.find(points)
        training.is_exploration[found[found >= 0]] = True
        new = np.flatnonzero(found < 0)[: max(len(points) - training.calls, 0)]
        rows = training.add(points[new], is_exploration=True)
        yield from self._solve(rows, paired=rows[-far - self.parts.settings.paired :], differentiated=rows[:4])
        if any(training.has(level).sum() < 3 for level in levels):  # the model breaks down: let it say why
            plain = training.add(self.events.focus.event.lifted(context.rng.standard_normal((3, dim))))
            for level in levels:
                yield from solve(training, plain, level, is_tolerant=False)
        context.trace.step("design", solves=len(rows))

    def run(self) -> Asking[Decision]:
        """Until it is finished, or another method is called for. It can be run on afterwards."""
        residual = math.inf
        while not is_misleading(self._training, self.parts.surrogate.levels, self.events.focus.event):
            wishes = self._fit(residual)
            self._history.append(self._state(wishes, residual))
            decision = self.parts.stopping_rule(self._history, self._schedule)
            if decision is Decision.LEARN:
                residual = yield from self._learn(wishes)
            elif decision is Decision.ESTIMATE:
                residual = yield from self._estimate()
                if self._is_finished():
                    return Decision.FINISH
            else:
                return decision
        return Decision.DROP_COARSE_LEVELS

    def conclude(self) -> Estimate:
        """The answer of a loop that is finished. The trace gets what there is to doubt."""
        trace, advice, now, schedule = self._context.trace, self.parts.advice, self._history[-1], self._schedule
        is_accurate = self.events.worst_cov() <= schedule.budget.rel_error
        for doubt in self._doubts():
            trace.warn(doubt)
        if not is_accurate:
            if rough := [
                event
                for event in self.events.events
                if event.pooled and schedule.budget.rel_error < event.cov < math.inf
            ]:
                self._refit()
                trace.warn(SHRUNK)
            for event in rough:
                event.shrink(self.knowledge)
            trace.warn(advice.for_accuracy(self.events.worst_cov(), now, schedule))
        self._allow_for_hidden_regions(is_accurate)
        answer = self.events.conclude(self.knowledge, is_accurate)
        return replace(answer, status="budget") if answer.status == "converged" and not is_accurate else answer

    def predict(self) -> Estimate:
        """The surrogate's own answer, from the solves that there are."""
        self._fit(residual=math.inf)
        self.events.predict(self.knowledge)
        answer = self.events.conclude(self.knowledge, is_accurate=True)
        return replace(answer, status=UNCHECKED) if answer.status in ("converged", "no-failure") else answer

    @property
    def _schedule(self) -> Schedule:
        return self.parts.schedule(self._context.budget)

    def _fit(self, residual: float) -> dict[TrackedEvent, float]:
        """Returns the events to learn about, with the corrections that they want."""
        events, rel_error, centre = self.events, self._context.budget.rel_error, self.events.centre
        self._refit()
        wishes = events.update(self.knowledge, rel_error, is_thorough=residual > self.parts.settings.search_residual)
        if events.centre != centre:
            self._refit()
            wishes = events.update(self.knowledge, rel_error, is_thorough=False)
        self._context.trace.so_far = events.answer()
        return wishes

    def _state(self, wishes: dict[TrackedEvent, float], residual: float) -> LoopState:
        focus, exploration = self.events.focus, self.parts.exploration
        guess, has_failures = focus.candidates.probability(), self.events.has_failures(self.knowledge)
        before = self._history[-1].distance if self._history else exploration.first_distance
        distance = exploration.next_distance(before, guess, has_failures)
        self._unexplained.update(self.knowledge.predicted(focus.event), focus.candidates, distance)
        coverage, settings = exploration.coverage(self._solved_points, distance), self.parts.settings
        return LoopState(
            goal=self._context.budget.goal,
            cost=self._training.cost,
            calls=self._training.calls,
            correction_cost=self.events.correction_cost(wishes),
            least_correction=self.events.correction_cost(dict.fromkeys(wishes, 1.0)),
            guess=guess,
            distance=distance,
            has_failures=has_failures,
            residual=residual,
            coverage=coverage,
            missing_exploration=self._missing_exploration(coverage),
            has_unexplained=bool(self._unexplained.rows),
            has_levels=len(self.parts.surrogate.levels) > 1,
            is_settled=len(self._history) + 1 >= settings.first_fits or self._training.known >= settings.kept_solves,
        )

    def _missing_exploration(self, coverage: float) -> int:
        """A small budget pays for the coverage once, even if the guess has moved outwards since."""
        exploration, schedule = self.parts.exploration, self._schedule
        missing = exploration.points_for(coverage, schedule.coverage)
        if not (schedule.settings.spends_all and self.events.has_failures(self.knowledge)):
            return missing
        in_all = exploration.near_points + exploration.first_points + exploration.points_for(0, schedule.coverage)
        return int(np.clip(in_all - self._training.is_exploration.sum(), 0, missing))

    @property
    def _solved_points(self) -> Floats:
        """Those without a value too: more points there would have none either."""
        return self._training.points[:, : self.events.focus.event.dim]

    def _refit(self) -> None:
        previous = self.knowledge.surrogate if self._history else None
        self.knowledge = Knowledge(
            self._training, self.parts.surrogate.fit(self._training, self.events.centre, previous)
        )

    def _learn(self, wishes: dict[TrackedEvent, float]) -> Asking[float]:
        """One round. Returns the standardised residual of its solves."""
        training, now, focus = self._training, self._history[-1], self.events.focus.event
        values = training.solved(self.parts.surrogate.levels[0])
        count, far = self._schedule.round_sizes(len(values) - training.known, now)
        if np.all(values == values[0]) and not now.has_failures:  # a plateau points nowhere
            count, far = 1, count + far - 1
        followed = self._unexplained.follow_up(focus, self._schedule.most_follow_ups(count + far))
        # They take the place of exploration points, and then of the others.
        count, far = max(min(count, count + far - len(followed)), 1), max(far - len(followed), 0)

        acquired = self._acquire(wishes, count)
        points = self.parts.exploration.points(far, now.distance, self._solved_points, self._context.rng)
        explored = training.add(focus.lifted(points), is_exploration=True)
        rows = np.concatenate([acquired, explored, followed])
        # With few inputs, the first gradients show the directions, and each request for more would cost a round.
        gradients = 2 if len(self._history) < self.parts.settings.first_fits else 0
        if focus.dim > WHOLE_SPACE:
            gradients = count // 2
        yield from self._solve(rows, np.append(acquired[: self.parts.settings.paired], explored), acquired[:gradients])
        self.knowledge, residual = self.knowledge.tested(acquired, self._context.trace)
        self._context.trace.step("learn", solves=len(rows), guess=now.guess)
        return residual

    def _acquire(self, wishes: dict[TrackedEvent, float], count: int) -> Indices:
        """Events share the points by the roots of their wishes, so that one that cannot be learnt does not take all."""
        rng, rows = self._context.rng, []
        totals = np.cumsum(np.sqrt(list(wishes.values())) + 1e-9)
        ends = np.floor(totals / totals[-1] * count + (rng.random() if len(wishes) > 1 else 0)).astype(int)
        for tracked, share in zip(wishes, np.diff(ends, prepend=0), strict=True):
            if share:
                correlations = self.knowledge.predicted(tracked.event).correlations
                points = self.parts.acquisition(tracked.candidates, share, correlations, rng)
                rows.append(self._training.add(tracked.event.lifted(points)))
        return np.concatenate(rows)

    def _solve(self, rows: Indices, paired: Indices, differentiated: Indices) -> Asking[None]:
        training, budget, schedule = self._training, self._context.budget, self._schedule
        first, *finer = self.parts.surrogate.levels
        yield from solve(training, rows, first)
        for level in finer:
            # The exploration points are there to check the first level against the finest alone.
            preferred = paired if level == finer[-1] else paired[: self.parts.settings.paired]
            yield from solve(training, schedule.for_finer_levels(rows, preferred)[: budget.calls_left // 4], level)
        if training.shape.has_gradient[first]:
            chosen = schedule.for_gradients(rows, differentiated)
            yield from differentiate(training, chosen[: budget.calls_left // 10], first)

    def _estimate(self) -> Asking[float]:
        """Returns a residual that says whether the solves have contradicted the surrogate."""
        context, schedule, is_contradicted = self._context, self._schedule, False
        if context.budget.calls_left < schedule.settings.fewest_calls:
            return 1.0
        if events := self.events.to_correct(self.knowledge, context.budget.rel_error, schedule.settings.spends_all):
            before = len(self._training.points)
            correcting = self.parts.correction(events, self.knowledge, schedule, self._history[-1], context)
            self.knowledge, is_contradicted = yield from correcting
            self._unexplained.leave_out(range(before, len(self._training.points)))
        else:
            yield from self._count_failures(self.events.focus)
        context.trace.so_far = self.events.answer()
        return math.inf if is_contradicted else 1.0

    def _count_failures(self, tracked: TrackedEvent) -> Asking[None]:
        """Where no solve has failed, only plain samples can bound the probability."""
        context, event = self._context, tracked.event
        points = context.rng.standard_normal((min(context.budget.calls_left, 2**22 // event.dim), event.dim))
        failed = (yield Request(event.lifted(points), event.shape.finest)) <= event.threshold
        count = int(failed.sum())
        tracked.reported = with_failures(binomial(count, len(points)), points[failed], np.zeros(count))
        context.trace.step("batch", samples=len(points), failures=count)

    def _is_finished(self) -> bool:
        """A later goal is met without a solve only if a run that began with it could have ended here."""
        budget, cov = self._context.budget, self.events.worst_cov()
        is_met = cov <= budget.rel_error
        while is_met or budget.calls_left < self._schedule.settings.fewest_calls:
            if not budget.go_on():
                return True
            is_explored = self._history[-1].coverage >= self._schedule.coverage
            is_met = (
                cov <= budget.rel_error and is_explored and not (self._schedule.settings.spends_all or self._doubts())
            )
        return False

    def _allow_for_hidden_regions(self, is_accurate: bool) -> None:
        """A run that its budget has ended could not follow up every sign of one."""
        focus, suspected = self.events.focus, 0.0
        has_many_checks = focus.pooled and focus.pooled.solves >= self.parts.settings.many_checks
        if (self._schedule.settings.spends_all or not is_accurate) and not has_many_checks:
            predicted = self.knowledge.predicted(focus.event)
            suspected = self._unexplained.suspected(predicted, focus.candidates, is_rough=not is_accurate)
        focus.reported = self._unexplained.widened(focus.event, focus.estimate(), suspected)
        if suspected:
            self._context.trace.warn(self.parts.advice.on_unexplained(self._history[-1], self._schedule))

    def _doubts(self) -> list[str]:
        return self.parts.advice.doubts(self.events.events, self._history[-1], self._schedule)
