"""The stopping rule: learn on, estimate now, or change method. It is a pure function of the history and the budget.

Most rules stop when the surrogate is sure enough (Moustapha, Marelli and Sudret, "Active learning for structural
reliability: survey, general framework and benchmark"). Here solves check the estimate, so learning stops once
they are cheap.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

from rarehpc.estimators.active_learning.schedule import LoopState, Schedule
from rarehpc.estimators.importance.line_sampling import LINES


class Decision(Enum):
    LEARN = auto()
    ESTIMATE = auto()
    FINISH = auto()
    DROP_COARSE_LEVELS = auto()
    TRY_LINES = auto()
    STOP_LEARNING = auto()


@dataclass(frozen=True)
class StoppingRule:
    may_try_lines: bool = False
    largest_residual: float = 2.5  # errors so far above the claimed deviation call for more learning
    cheap: float = 0.5  # a correction, over the cost so far
    stalled: float = 0.6  # its cost, over that at two thirds of the solves; it may then be four times as dear
    most_solves: int = 1500  # beyond which the surrogate takes in no more
    patience: int = 6  # rounds with a failure that stays unexplained
    trial_share: float = 0.17  # of the usual cost without learning, after which learning must show promise
    promising_share: float = 0.6  # the same, that a correction may then cost
    room_without: float = 1.5  # times that usual cost, that the budget must have left for a change of method

    def __call__(self, history: Sequence[LoopState], schedule: Schedule) -> Decision:
        if self._suits_lines(history, schedule):
            return Decision.TRY_LINES
        if self._is_hopeless(history, schedule):
            return Decision.STOP_LEARNING
        return Decision.ESTIMATE if self._is_learnt(history, schedule) else Decision.LEARN

    def _is_learnt(self, history: Sequence[LoopState], schedule: Schedule) -> bool:
        now = history[-1]
        if not schedule.calls_for_learning:
            return True
        if schedule.settings.spends_all or not (now.is_settled and now.has_failures):
            return False
        is_following = now.has_unexplained and not self._is_stuck(history)
        if now.missing_exploration or is_following or now.residual > self.largest_residual:
            return False
        earlier = [state.correction_cost for state in history if state.cost <= now.cost / 1.5]
        has_stalled = bool(earlier) and now.correction_cost > self.stalled * min(earlier[-2:])
        affordable = max(self.cheap * (4 if has_stalled else 1) * now.cost, schedule.cheap_correction)
        return now.correction_cost <= affordable or now.calls > max(self.most_solves, 2 * schedule.dim)

    def _suits_lines(self, history: Sequence[LoopState], schedule: Schedule) -> bool:
        """Once the exploration is made, if a correction would cost far more than the learning has."""
        now = history[-1]
        is_explored = now.is_settled and now.has_failures and not now.missing_exploration
        is_affordable = schedule.budget.calls_left >= 2 * LINES.usual_calls  # the search before may take as many
        is_rough = now.guess > 0 and now.correction_cost > schedule.settings.longest_correction * now.cost
        return self.may_try_lines and now.has_levels and is_explored and is_affordable and is_rough

    def _is_hopeless(self, history: Sequence[LoopState], schedule: Schedule) -> bool:
        """Whether a run without learning would do better from here, and the budget allows it."""
        now = history[-1]
        usual = schedule.calls_without_learning(now)
        if schedule.budget.calls_left < self.room_without * usual:
            return False
        if now.has_levels:
            usual /= 3
        is_promising = now.has_failures and now.correction_cost <= self.promising_share * usual and now.cost <= usual
        return self._is_stuck(history) or (now.cost > self.trial_share * usual and not is_promising)

    def _is_stuck(self, history: Sequence[LoopState]) -> bool:
        """A larger budget brings new patience."""
        latest = [state for state in history[-self.patience :] if state.goal == history[-1].goal]
        return sum(state.has_unexplained for state in latest) == self.patience
