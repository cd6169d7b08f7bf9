"""The rounds of learning and auditing, which a single estimate and a question share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np
from numpy.random import Generator
from scipy.special import ndtri

from rarehpc.arrays import Indices
from rarehpc.estimators.active_learning.acquisition import FARTHEST
from rarehpc.estimators.active_learning.candidates import Candidates, Predicting
from rarehpc.estimators.active_learning.stopping import FEWEST_FOR_AUDIT, LoopState, StoppingRule
from rarehpc.estimators.active_learning.training_set import TrainingSet
from rarehpc.estimators.active_learning.unexplained_failures import UnexplainedFailures
from rarehpc.estimators.budget import Budget
from rarehpc.estimators.protocol import Asking, Solves, Trace
from rarehpc.model.problem import Shape

MOST_INPUTS = 1200  # without a gradient; the design alone would outgrow the regression


class ActiveLearningLoop(ABC):
    _unexplained: UnexplainedFailures

    def __init__(self, shape: Shape, budget: Budget, rng: Generator, trace: Trace) -> None:
        self._shape, self._budget, self._rng, self._trace = shape, budget, rng, trace
        self._training, self._plan = TrainingSet(shape, trace.predictions), StoppingRule(shape, budget)
        self._levels = [shape.finest]
        self._known = 0  # solves that were made elsewhere
        self._surprise = math.inf  # the latest errors over the claimed doubt
        self._distance = 3.0  # of the failures from the median, as far as is known

    @abstractmethod
    def _design(self) -> Asking[None]: ...

    @abstractmethod
    def _take_stock(self) -> None:
        """Fit again, and note the standing."""

    @abstractmethod
    def _learn(self) -> Asking[None]: ...

    @abstractmethod
    def _audit(self) -> Asking[None]: ...

    @abstractmethod
    def _worst_cov(self) -> float:
        """Infinite while the answer is not settled."""

    def _take_shortcut(self) -> Asking[bool]:
        """Returns whether the answer was found in another way than by an audit."""
        yield from ()
        return False

    def pursue(self) -> Asking[bool]:
        """Returns False if a run without learning would do better from here."""
        budget = self._budget
        yield from self._design()
        while True:
            self._take_stock()
            if (yield from self._take_shortcut()):
                return True
            if self._plan.is_hopeless(has_levels=len(self._levels) > 1):
                self._trace.step("stop learning", solves=budget.spent)
                return False
            if not self._plan.is_ready_for_audit():
                yield from self._learn()
                continue
            if budget.calls_left >= FEWEST_FOR_AUDIT:
                yield from self._audit()
                if budget.is_reached_by(self._worst_cov()):
                    return True
            while budget.calls_left < FEWEST_FOR_AUDIT:
                if not budget.go_on():
                    return True

    def _take_in(self, known: Iterable[Solves], paid: Iterable[Solves]) -> None:
        for solves in known:
            self._training.take_in(solves, is_paid=False)
        self._known = int(self._training.has(self._shape.finest).sum())
        for solves in paid:
            self._training.take_in(solves, is_paid=True)

    def _note_standing(
        self,
        surrogate: Predicting,
        candidates: Candidates,
        audit_cost: float,
        has_failures: bool,
        needs_failures: bool = True,
    ) -> None:
        guess, training = candidates.probability(), self._training
        if guess > 0:
            self._distance = float(np.clip(-ndtri(min(guess, 0.5)), 1, FARTHEST))
        elif not has_failures:
            self._distance = min(self._distance + 1, FARTHEST)
        self._unexplained.update(surrogate, candidates, self._distance)
        self._plan.states.append(
            LoopState(
                cost=training.cost,
                calls=training.calls,
                audit_cost=audit_cost,
                guess=guess,
                has_failures=has_failures or not needs_failures,
                surprise=self._surprise,
                missing_scouts=self._plan.missing_scouts(training.expected_hits(self._distance)),
                has_leads=bool(self._unexplained.open),
            )
        )

    def _next_round(self) -> tuple[int, int, Indices]:
        """The numbers of points to learn from and of trial points, and the rows that follow up leads."""
        values = self._training.solved(self._levels[0])
        count, exploration = self._plan.round(len(values) - self._known, has_levels=len(self._levels) > 1)
        if np.all(values == values[0]) and not self._plan.states[-1].has_failures:  # a plateau points nowhere
            count, exploration = 1, count + exploration - 1
        followed = self._unexplained.follow_up(self._plan.calls_for_leads(count + exploration))
        return *self._plan.beside_leads(count, exploration, len(followed)), followed
