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
    stalled: float = 0.6  # the cost of a correction, over that at two thirds of the solves
    fewest_to_stall: int = 100  # solves
    learning_share: float = 0.5  # of a budget that cannot reach the accuracy; the rest both corrects and teaches
    steady: float = 1.5  # the factor that the latest guesses must stay within for that
    rough: float = 2.0  # times the cost so far, that a correction costs where lines may do better
    most_solves: int = 1500  # beyond which the surrogate takes in no more
    patience: int = 6  # rounds with a failure that stays unexplained
    fewest_to_be_stuck: int = 200  # solves; a surrogate from fewer is surprised by much
    trial_share: float = 0.17  # of the usual cost without learning, after which learning must show promise
    longest_trial: float = 2.0  # the same, that learning may cost while it keeps promising
    room_without: float = 2.0  # times that usual cost, that the budget must have left for a change of method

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
        is_following = now.has_unexplained and not self._is_stuck(history)
        is_open = now.missing_exploration or is_following or now.residual > self.largest_residual
        if is_open or not (now.is_settled and now.has_failures):
            return False
        budget = schedule.budget
        guesses = [state.guess for state in history[-3:]]
        is_half_spent = budget.spent >= self.learning_share * budget.goal.max_calls
        if now.correction_cost > budget.calls_left and is_half_spent and max(guesses) < self.steady * min(guesses):
            return True
        if schedule.settings.spends_all:
            return False
        earlier = [state.correction_cost for state in history if state.cost <= now.cost / 1.5]
        has_stalled = bool(earlier) and now.correction_cost > self.stalled * min(earlier[-2:])
        is_full = now.calls > max(self.most_solves, 2 * schedule.dim)
        is_cheap = now.correction_cost <= schedule.longest_correction(now)
        return is_cheap or is_full or (has_stalled and now.calls >= self.fewest_to_stall)

    def _suits_lines(self, history: Sequence[LoopState], schedule: Schedule) -> bool:
        """Once the exploration is made, if a correction would cost far more than the learning has."""
        now = history[-1]
        is_explored = now.is_settled and now.has_failures and not now.missing_exploration
        is_affordable = schedule.budget.calls_left >= 2 * LINES.usual_calls  # the search before may take as many
        is_rough = now.guess > 0 and now.correction_cost > self.rough * now.cost
        return self.may_try_lines and now.has_levels and is_explored and is_affordable and is_rough

    def _is_hopeless(self, history: Sequence[LoopState], schedule: Schedule) -> bool:
        """Whether a run without learning would do better from here, and the budget allows it."""
        now = history[-1]
        usual = schedule.calls_without_learning(now)
        if schedule.budget.calls_left < self.room_without * usual:
            return False
        if now.has_levels:
            usual /= 3
        is_cheaper = now.correction_cost <= usual and now.cost <= self.longest_trial * usual
        is_promising = now.has_failures and is_cheaper
        return self._is_stuck(history) or (now.cost > self.trial_share * usual and not is_promising)

    def _is_stuck(self, history: Sequence[LoopState]) -> bool:
        """A larger budget brings new patience."""
        latest = [state for state in history[-self.patience :] if state.goal == history[-1].goal]
        return (
            history[-1].calls >= self.fewest_to_be_stuck and sum(one.has_unexplained for one in latest) == self.patience
        )
