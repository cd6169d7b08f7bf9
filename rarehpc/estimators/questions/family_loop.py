"""The events of a family with learning: one regression for all, in the rounds and audits of `auto`'s learner."""

import math
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from rarehpc.arrays import Floats, Indices
from rarehpc.estimators.active_learning.acquisition import acquire, add_design, add_scouts
from rarehpc.estimators.active_learning.correction import Outlook
from rarehpc.estimators.active_learning.events import Event, guides_of
from rarehpc.estimators.active_learning.loop import ActiveLearningLoop
from rarehpc.estimators.active_learning.pooled_estimate import warn_of_doubts
from rarehpc.estimators.active_learning.surrogate import Surrogate
from rarehpc.estimators.active_learning.training_set import FEW_INPUTS
from rarehpc.estimators.active_learning.unexplained_failures import UnexplainedFailures
from rarehpc.estimators.budget import Budget, advice
from rarehpc.estimators.protocol import Asking, Estimate, Trace
from rarehpc.estimators.questions.family import Family
from rarehpc.estimators.questions.joint_correction import FEWEST_EACH, JointAudit

FEWEST_CALLS = 20
_DESIGN_POSITIONS = np.array([-1.0, 1.0, 0.0, -0.5, 0.5])


class FamilyLoop(ActiveLearningLoop):
    """The `focus` is the event for which trial points look for hidden regions."""

    focus: Event

    def __init__(self, family: Family, budget: Budget, rng: Generator, trace: Trace, centre: float) -> None:
        super().__init__(family.whole, budget, rng, trace)
        self._family = family
        self._training.recentre(centre)
        self._take_in(family.usable(trace.past.known), family.usable(trace.past.paid))
        self._surrogate = Surrogate(family.whole, [0], self._training)
        self._unexplained = UnexplainedFailures(family.shape_at(0.0), self._training, 0)
        self._wishes: dict[Event, float] = {}

    @abstractmethod
    def _search_regions(self) -> dict[Event, float]:
        """After a fit: set the focus. Returns the charted events to learn about, each with the solves that it wants."""

    @abstractmethod
    def _audit_cost(self) -> float: ...

    @abstractmethod
    def _to_audit(self) -> Sequence[Event]: ...

    @abstractmethod
    def answer(self) -> Estimate:
        """As it stands."""

    def warn(self, events: Sequence[Event]) -> bool:
        """Of what there is to doubt in the end. Returns whether the accuracy is reached."""
        verdicts = [event.pooled for event in events]
        warn_of_doubts(self._trace, verdicts, self._unexplained, self._training.expected_hits(self._distance))
        if self._worst_cov() > self._budget.rel_error:
            self._trace.warn(advice(self._plan.calls_needed(), self._budget.rel_error))
        return self._worst_cov() <= self._budget.rel_error

    def _event(self, position: float) -> Event:
        return Event(position, self._family, self._surrogate, self._training, self._rng)

    def _design(self) -> Asking[None]:
        def lifted(points: Floats) -> Floats:
            return self._family.lifted(points, np.resize(_DESIGN_POSITIONS, len(points)))

        training, sizes = self._training, self._plan.design(self._family.whole.has_gradient[0], self._known)
        rows = add_design(training, sizes, self._family.dim, self._budget.spent, self._rng, lifted)
        yield from self._solve(rows, differentiated=rows[:4])
        if training.has(0).sum() < 3:  # the model fails nearly everywhere: let it say why
            rows = training.add(lifted(self._rng.standard_normal((3, self._family.dim))))
            yield from training.solve(rows, 0, is_tolerant=False)
        self._trace.step("design", solves=len(rows))

    def _take_stock(self) -> None:
        self._surrogate.refit()
        self._wishes = self._search_regions()
        focus, audit_cost = self.focus, max(self._audit_cost(), FEWEST_EACH)
        self._note_standing(
            focus, focus.candidates, audit_cost, bool(len(focus.failures)), needs_failures=focus.is_in_reach
        )
        self._trace.so_far = self.answer()

    def _learn(self) -> Asking[None]:
        training, family, focus, wishes = self._training, self._family, self.focus, self._wishes
        count, exploration, followed = self._next_round()
        # By the root, so that one event that cannot be learnt does not take all.
        totals = np.cumsum(np.sqrt(list(wishes.values())) + 1e-9)
        shares = np.diff(np.floor(totals * count / totals[-1] + self._rng.random()).astype(int), prepend=0)
        chosen = np.empty(0, int)
        for event, share in zip(wishes, shares, strict=True):
            if share:
                points = acquire(event.candidates, share, event, self._rng)
                chosen = np.append(chosen, training.add(family.lifted(points, event.position)))
        far = add_scouts(
            training, exploration, self._distance, family.dim, self._rng, lambda u: family.lifted(u, focus.position)
        )
        rows = np.concatenate([chosen, far, followed])
        yield from self._solve(rows, differentiated=chosen[::2] if family.dim > FEW_INPUTS else chosen[:0])
        self._surprise = self._surrogate.test(chosen)
        self._trace.step("learn", solves=len(rows))

    def _solve(self, rows: Indices, differentiated: Indices) -> Asking[None]:
        yield from self._training.solve(rows, 0, is_tolerant=True)
        if self._family.whole.has_gradient[0]:
            yield from self._training.differentiate(differentiated[: self._budget.calls_left // 10], 0)

    def _audit(self) -> Asking[None]:
        events = self._to_audit()
        for guide in guides_of(events):
            guide.candidates = guide.importance.polish(guide, guide.failures, guide.candidates)
        typical = max(round(float(np.median([event.wanted for event in events]))), FEWEST_EACH)
        size = self._plan.pool_size(Outlook(self.focus.candidates), [typical])
        audit = JointAudit(events, size, self._family, self._surrogate, self._training, self._rng)
        (count,) = self._plan.audit(np.array([audit.wanted]))
        self._surprise = math.inf if (yield from audit.run(count)) else 1.0
        self._trace.so_far = self.answer()
        self._trace.step("audit", solves=count, events=len(events))
