"""A single estimate with learning: its design, rounds and audits, and the ways out where learning does not pay."""

import math
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from rarehpc.arrays import Floats, Indices
from rarehpc.estimators.active_learning.acquisition import (
    FIRST_SCOUT_SPREAD,
    acquire,
    add_design,
    add_scouts,
)
from rarehpc.estimators.active_learning.candidates import Candidates, ImportanceDensity
from rarehpc.estimators.active_learning.correction import Checks, Outlook, audit
from rarehpc.estimators.active_learning.loop import MOST_INPUTS, ActiveLearningLoop
from rarehpc.estimators.active_learning.pooled_estimate import PooledEstimate, unaudited, warn_of_doubts
from rarehpc.estimators.active_learning.shrinkage import refitted_guess
from rarehpc.estimators.active_learning.surrogate import Surrogate
from rarehpc.estimators.active_learning.training_set import FEW_INPUTS
from rarehpc.estimators.active_learning.unexplained_failures import UnexplainedFailures
from rarehpc.estimators.budget import Budget, advice
from rarehpc.estimators.importance.design_points import DesignPointSearch
from rarehpc.estimators.importance.line_sampling import along_lines
from rarehpc.estimators.importance.multilevel_sampler import level_hierarchy
from rarehpc.estimators.importance.stages import Stages, exploring_level
from rarehpc.estimators.protocol import Asking, Estimate, Estimation, Request, Trace
from rarehpc.estimators.uncertainty import binomial, with_failures
from rarehpc.model.problem import Shape

_FEWEST_CALLS = 12
_CALLS_FOR_LEVELS = 1500  # a coarse solve counts in max_calls as a fine one does, so a smaller budget uses none
_WITNESSES = 20  # of the surrogate's failures, that a survey must explain
_PAIRED = 10  # points of a round, besides the trial points, that are solved on every level


class SingleEventLoop(ActiveLearningLoop):
    _candidates: Candidates  # where the surrogate may fail
    _wanted: Floats  # the solves of an audit that would reach the accuracy, on each level

    def __init__(self, shape: Shape, budget: Budget, rng: Generator, trace: Trace) -> None:
        super().__init__(shape, budget, rng, trace)
        self._take_in(trace.past.known, trace.past.paid)
        self._pooled_estimate = PooledEstimate()
        self._by_lines: Estimate | None = None
        # With few inputs, the trial points and the audit that the finest level needs anyway are most of the cost.
        has_levels = shape.dim > FEW_INPUTS and budget.goal.max_calls >= _CALLS_FOR_LEVELS and not self._known
        self._use_levels(level_hierarchy(exploring_level(shape), shape) if has_levels else [shape.finest])

    def estimate(self) -> Estimation:
        budget, has_gradient = self._budget, self._shape.has_gradient[self._levels[0]]
        is_too_wide = self._shape.dim > MOST_INPUTS and not has_gradient and budget.calls_left > 10 * self._shape.dim
        if budget.goal.max_calls < _FEWEST_CALLS or is_too_wide or not (yield from self.pursue()):
            return (yield from self._without_learning())
        return self._by_lines or self._concluded()

    def _use_levels(self, levels: list[int]) -> None:
        self._levels = levels
        self._surrogate = Surrogate(self._shape, levels, self._training, may_classify=len(levels) == 1)
        self._importance, self._surprise = ImportanceDensity(self._shape.dim, self._rng), math.inf
        self._unexplained = UnexplainedFailures(self._shape, self._training, levels[0])
        self._plan.states.clear()
        self._may_try_lines = len(levels) > 1
        self._audited: tuple[Candidates, Checks] | None = None

    @property
    def _failures(self) -> Floats:
        return self._training.points[self._training.fails(self._levels[0])]

    @property
    def _suspects(self) -> Floats:
        """The trial points that failed on the finest level."""
        training = self._training
        return training.points[training.fails(self._shape.finest) & (training.spreads > 0)]

    def _design(self) -> Asking[None]:
        training, first = self._training, self._levels[0]
        near, far = self._plan.design(self._shape.has_gradient[first], self._known)
        rows = add_design(training, (near, far), self._shape.dim, self._budget.spent, self._rng)
        yield from self._solve(rows, paired=rows[-far - _PAIRED :], differentiated=rows[:4])
        for level in self._levels:
            if training.has(level).sum() < 3:  # the model fails nearly everywhere: let it say why
                yield from self._solve_strictly(training.add(self._rng.standard_normal((3, self._shape.dim))))
        self._trace.step("design", solves=len(rows))

    def _take_stock(self) -> None:
        if len(self._levels) > 1 and self._training.is_misled_by(self._levels[0]):
            self._trace.step("give up", level=self._levels[0])
            self._use_levels([self._shape.finest])
        self._surrogate.refit()
        failures, costs = self._failures, [self._shape.costs[level] for level in self._levels]
        candidates = (self._importance.search if self._surprise > 2 else self._importance.update)(
            self._surrogate, failures
        )
        self._candidates, self._wanted = (
            candidates,
            self._pooled_estimate.solves_wanted(candidates, self._budget.rel_error, costs),
        )
        self._note_standing(self._surrogate, candidates, float(self._wanted @ costs), has_failures=bool(len(failures)))
        if not self._pooled_estimate.solves and candidates.probability() > 0:
            self._trace.so_far = unaudited(candidates)

    def _worst_cov(self) -> float:
        return math.inf if self._pooled_estimate.is_contradicted else self._trace.so_far.cov

    def _learn(self) -> Asking[None]:
        training, dim = self._training, self._shape.dim
        count, exploration, followed = self._next_round()
        chosen = training.add(acquire(self._candidates, count, self._surrogate, self._rng))
        far = add_scouts(training, exploration, self._distance, dim, self._rng)
        # With few inputs, the first gradients show the directions, and each request for more would cost a round.
        differentiated = chosen[: len(chosen) // 2 if dim > FEW_INPUTS else 2 * (len(self._plan.states) < 3)]
        yield from self._solve(
            np.concatenate([chosen, far, followed]), np.append(chosen[:_PAIRED], far), differentiated
        )
        self._surprise = self._surrogate.test(chosen)
        self._trace.step("learn", solves=len(chosen) + exploration + len(followed), guess=self._plan.states[-1].guess)

    def _solve(self, rows: Indices, paired: Indices, differentiated: Indices) -> Asking[None]:
        """A point where the model fails only teaches nothing. If such points matter, the audit meets them."""
        training, (first, *finer) = self._training, self._levels
        if self._budget.goal.batch:  # a small request would leave most workers idle
            paired, differentiated = rows, rows if self._shape.dim > FEW_INPUTS else rows[:0]
        yield from training.solve(rows, first, is_tolerant=True)
        for level in finer:
            # The far trial points are there to check the first level against the finest.
            rows = paired if level == finer[-1] or self._budget.goal.batch else paired[:_PAIRED]
            yield from training.solve(rows[: self._budget.calls_left // 4], level, is_tolerant=True)
        if self._shape.has_gradient[first]:
            yield from training.differentiate(differentiated[: self._budget.calls_left // 10], first)

    def _solve_strictly(self, rows: Indices) -> Asking[None]:
        for level in self._levels:
            yield from self._training.solve(rows, level, is_tolerant=False)

    def _audit(self) -> Asking[None]:
        if not len(self._failures):
            yield from self._count_failures()
            return
        candidates = self._importance.polish(self._surrogate, self._failures, self._candidates)
        wanted = self._wanted
        if len(wanted) > 1 and wanted.sum() > self._budget.calls_left:  # to max_calls, all levels cost the same
            wanted = self._pooled_estimate.solves_wanted(self._candidates, self._budget.rel_error, [1.0] * len(wanted))
        counts = self._plan.audit(wanted)
        size = self._plan.pool_size(Outlook(candidates), counts)
        fresh = Candidates.draw(self._importance.density, size, self._surrogate, self._rng)
        found = yield from audit(fresh, counts, self._surrogate, self._training, self._rng)
        self._pooled_estimate.add(found)
        self._audited = fresh, found.checks
        self._surprise = math.inf if found.is_contradicted else 1.0
        self._trace.so_far = self._pooled_estimate.estimate()
        figures = {"probability": found.probability, "cov": math.sqrt(found.variance) / found.probability}
        self._trace.step("audit", solves=sum(counts), samples=size, wrong_signs=found.wrong_signs, **figures)

    def _take_shortcut(self) -> Asking[bool]:
        """Where the surrogate is too rough for a cheap audit, the coarse level explains the trial points, and lines
        give the estimate."""
        proposal, level, shape, rng = self._importance.proposal, self._levels[0], self._shape, self._rng
        if proposal is None or not (self._may_try_lines and self._plan.is_ready_for_lines()):
            return False
        self._may_try_lines = False
        points, weights, _ = proposal.pooled()
        explored = Estimate(self._candidates.probability(), failures=rng.choice(points, _WITNESSES, p=weights))
        search = DesignPointSearch(explored, level, shape, rng, self._trace)
        if (yield from search.explain(self._suspects)) and search.is_complete:
            self._by_lines = yield from along_lines(
                level, search.design_points, proposal, shape, self._budget, rng, self._trace
            )
        return self._by_lines is not None

    def _count_failures(self) -> Asking[None]:
        """Where no solve has failed, only plain samples can bound the probability."""
        points = self._rng.standard_normal((min(self._budget.calls_left, 2**22 // self._shape.dim), self._shape.dim))
        failed = (yield Request(points, self._shape.finest)) <= 0
        counted = binomial(int(failed.sum()), len(points))
        self._trace.so_far = with_failures(counted, points[failed], np.zeros(int(failed.sum())))
        self._trace.step("batch", samples=len(points), failures=failed.sum())

    def _without_learning(self) -> Estimation:
        """The trial points that it has made need not be made again."""
        training = self._training
        exploration = int(np.sum(training.has(self._shape.finest) & (training.spreads >= FIRST_SCOUT_SPREAD)))
        return Stages(self._shape, self._budget, self._rng, self._trace, self._suspects, exploration).estimate()

    def _concluded(self) -> Estimate:
        estimate, trace, rel_error = self._unexplained.widened(self._trace.so_far), self._trace, self._budget.rel_error
        warn_of_doubts(trace, [self._pooled_estimate], self._unexplained, self._training.expected_hits(self._distance))
        if self._worst_cov() <= rel_error:
            return estimate
        trace.warn(advice(self._plan.calls_needed(), rel_error))
        if estimate.status != "converged":
            return estimate
        if self._audited is not None and not self._pooled_estimate.is_contradicted:
            estimate = self._pooled_estimate.shrunk(estimate, refitted_guess(self._surrogate, *self._audited))
        return replace(estimate, status="budget")
