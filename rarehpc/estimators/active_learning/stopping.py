"""How a run that learns shares out its solves."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from rarehpc.arrays import Floats
from rarehpc.estimators.active_learning.correction import UNSEEN, Outlook
from rarehpc.estimators.active_learning.training_set import FEW_INPUTS
from rarehpc.estimators.budget import Budget, usual_calls
from rarehpc.estimators.importance.line_sampling import CALLS_FOR_LINES
from rarehpc.model.problem import Shape

FEWEST_FOR_AUDIT = 4
SCOUT_QUANTILE = 1.1  # 14 % of such trial points pass a plane as far out as the known failures
_SPEND_ALL = 250  # up to this max_calls the user wants the best answer for it, and no solves left over
_AUDIT_SHARE = 0.25  # of max_calls, at least
_DESIGN_SHARE = 0.4  # of max_calls, at most
_FIRST_SCOUTS = 20
_SMALLEST_ROUND = 10
_SMALLEST_AUDIT = 30
_LONGEST_AUDIT = 2.0  # times the cost so far
_MOST_LEARNT = 1500  # solves, beyond which the regression takes in no more
_SURPRISE = 2.5  # errors this much above the claimed doubt call for more learning
_TRIAL_SHARE = 0.17  # of the usual cost without learning, after which learning must show promise
_PROMISING_SHARE = 0.6
_PATIENCE = 6  # rounds, with a lead that stays open
_POOL_NUMBERS = 2**24
_FEWEST_FREE, _MOST_FREE = 10_000, 400_000  # samples of an audit; the most take ten seconds, for a CoV of 0.2 %
_FREE_SHARE = 0.25  # their error, over the allowed one or the audit's
_BEST_ANSWER = 0.01  # their CoV at most, where the budget is to be spent in full


@dataclass(frozen=True)
class LoopState:
    """Where a run stands after a fit. Costs are in finest-level solves."""

    cost: float
    calls: int  # that the regression can learn from
    audit_cost: float  # that would reach rel_error from here
    guess: float
    has_failures: bool
    surprise: float  # the latest errors over the claimed doubt
    missing_scouts: int
    has_leads: bool  # to failure regions that the regression does not show


class StoppingRule:
    def __init__(self, shape: Shape, budget: Budget) -> None:
        self._shape, self._budget = shape, budget
        self.states: list[LoopState] = []

    @property
    def spends_all(self) -> bool:
        return self._budget.goal.max_calls <= _SPEND_ALL

    @property
    def calls_for_learning(self) -> int:
        """Those that are left, less the last audit's. A remnant too small for a round goes to that audit too."""
        calls = self._budget.calls_left - math.ceil(_AUDIT_SHARE * self._budget.goal.max_calls)
        return calls if calls >= max(self._smallest_round / 2, (self._budget.goal.batch or 0) / 4) else 0

    def design(self, has_gradient: bool, known: int) -> tuple[int, int]:
        """The points near the median, and the far trial points. A linear trend takes more solves than inputs."""
        dim = self._shape.dim
        near = dim + 2 if dim <= FEW_INPUTS else FEW_INPUTS + 2 if has_gradient else math.ceil(1.1 * dim)
        near = max(near - known, 0)
        count = self._in_batches(min(near + _FIRST_SCOUTS, _DESIGN_SHARE * self._budget.goal.max_calls))
        if count > 0.6 * self._budget.goal.max_calls:  # a batch that would leave too little
            count = math.ceil(_DESIGN_SHARE * self._budget.goal.max_calls)
        near = round(near * min(count / (near + _FIRST_SCOUTS), 1))
        return near, count - near

    def missing_scouts(self, expected_hits: float) -> int:
        """A hidden region with a flat boundary gets that many hits on average, and one in a corner half as many."""
        missing = ((3.5 if self.spends_all else 9.0) - expected_hits) / ndtr(-SCOUT_QUANTILE)
        return math.ceil(missing) if missing > 3 else 0

    def round(self, solved: int, has_levels: bool) -> tuple[int, int]:
        """The points to learn from, and the far trial points."""
        now, most = self.states[-1], self.calls_for_learning
        if self._budget.goal.batch:
            count = min(self._budget.goal.batch, most)
            exploration = min(now.missing_scouts, count // 3)
            return count - exploration, exploration
        growth = 0.12 if solved < 150 else 0.5 if has_levels else 0.2
        count = max(self._smallest_round, round(growth * solved))
        exploration = min(now.missing_scouts, count // 2 if self.spends_all else 3 * count)
        if self.spends_all and now.audit_cost < _SMALLEST_AUDIT:  # the larger risk is now a region not yet seen
            exploration = 2 * count
        if count + exploration > most - self._smallest_round / 2:
            exploration = most * exploration // (count + exploration)
            count = most - exploration
        return count, exploration

    def calls_for_leads(self, round_size: int) -> int:
        """Following a lead takes a solve for each input, which a small budget or a fixed batch must have room for."""
        if self._budget.goal.batch:
            return round_size - 1
        if self.spends_all:
            return min(max(round_size, FEW_INPUTS), self.calls_for_learning) - 1
        return self.calls_for_learning // 4

    def beside_leads(self, count: int, exploration: int, followed: int) -> tuple[int, int]:
        """What is left of a round that also has so many points for leads."""
        if self._budget.goal.batch or self.spends_all:  # in place of others, so that the round keeps its size
            return max(min(count, count + exploration - followed), 1), max(exploration - followed, 0)
        count = min(count, self.calls_for_learning - followed)
        return count, min(exploration, self.calls_for_learning - followed - count)

    def is_ready_for_audit(self) -> bool:
        """Once the audit costs little beside the learning, or learning no longer makes it cheaper."""
        now = self.states[-1]
        if not self.calls_for_learning:
            return True
        if self.spends_all or len(self.states) < 3 or not now.has_failures:
            return False
        is_following = now.has_leads and not self._is_stuck
        if now.missing_scouts or is_following or now.surprise > _SURPRISE:
            return False
        earlier = [one.audit_cost for one in self.states if one.cost <= now.cost / 1.5]
        has_stalled = bool(earlier) and now.audit_cost > 0.6 * min(earlier[-2:])
        is_cheap = now.audit_cost <= (2 if has_stalled else 0.5) * now.cost
        return is_cheap or now.calls > max(_MOST_LEARNT, 2 * self._shape.dim)

    def is_ready_for_lines(self) -> bool:
        """Once the trial points are made, if an audit would cost far more than the learning has."""
        now = self.states[-1]
        is_surveyed = len(self.states) >= 3 and now.has_failures and now.guess > 0 and not now.missing_scouts
        is_affordable = self._budget.calls_left >= 2 * CALLS_FOR_LINES  # the survey before them may take as many
        return is_surveyed and is_affordable and now.audit_cost > _LONGEST_AUDIT * now.cost

    def is_hopeless(self, has_levels: bool) -> bool:
        """Whether `auto` without learning would do better from here, and the budget allows it."""
        now = self.states[-1]
        # Where nothing has failed, the guess says nothing, and P is small.
        guess = now.guess if now.guess > 0 and now.has_failures else 1e-4
        usual = usual_calls(guess, self._shape.dim, self._budget.rel_error)
        if self._budget.calls_left < 1.5 * usual:
            return False
        if has_levels:
            usual /= 3
        if self._is_stuck:
            return True
        is_promising = now.has_failures and now.audit_cost <= _PROMISING_SHARE * usual and now.cost <= usual
        return now.cost > _TRIAL_SHARE * usual and not is_promising

    def audit(self, wanted: Floats) -> list[int]:
        """The solves on each level."""
        left, now = self._budget.calls_left, self.states[-1]
        if self.calls_for_learning:  # a long audit goes in steps, since the regression learns from each
            wanted = wanted * min(_LONGEST_AUDIT * now.cost / now.audit_cost, 1)
        counts = np.maximum.accumulate(np.clip(wanted, _SMALLEST_AUDIT, self._largest_pool / 3)[::-1])[::-1]
        counts = np.array([self._in_batches(count) for count in counts], dtype=float)
        if self.spends_all or counts.sum() > left - FEWEST_FOR_AUDIT:
            counts *= left / counts.sum()
        return [max(int(count + 1e-9), 1) for count in counts]

    def pool_size(self, outlook: Outlook, counts: list[int]) -> int:
        """So many free samples that their own error is small beside the audit's."""
        of_audit = math.sqrt(np.sum(np.divide(outlook.variances, counts)))
        wanted = min(self._budget.rel_error * _FREE_SHARE, _BEST_ANSWER if self.spends_all else 1)
        cov = max(wanted, of_audit * _FREE_SHARE, UNSEEN / counts[-1] / 2)
        # Where the weights vary much, a small pool shows less than their variance.
        variance = max(outlook.sampling_variance, outlook.sampling_variance**2 / 2)
        largest = min(self._largest_pool * (4 if self._shape.dim > FEW_INPUTS else 1), _POOL_NUMBERS / self._shape.dim)
        return int(max(min(variance / cov**2, largest, _MOST_FREE), _FEWEST_FREE, 3 * counts[0]))

    def calls_needed(self) -> float:
        """For rel_error, if the audit that it takes shrinks with the square of the solves learnt from."""
        spent, now = self._budget.spent, self.states[-1]
        learnt = spent * np.geomspace(1, 100)
        usual = usual_calls(now.guess or 1e-6, self._shape.dim, self._budget.rel_error)
        return max(min(float(np.min(learnt + now.audit_cost * (spent / learnt) ** 2)) * 1.3, 2 * usual), 1.5 * spent)

    @property
    def _is_stuck(self) -> bool:
        return sum(one.has_leads for one in self.states[-_PATIENCE:]) == _PATIENCE

    @property
    def _smallest_round(self) -> int:
        return int(np.clip(self._budget.goal.max_calls // 12, 3, _SMALLEST_ROUND))

    @property
    def _largest_pool(self) -> float:
        return min(125 / min(self._budget.rel_error, 0.05) ** 2, _POOL_NUMBERS / self._shape.dim)

    def _in_batches(self, count: float) -> int:
        batch = self._budget.goal.batch or 1
        return batch * math.ceil(count / batch)
