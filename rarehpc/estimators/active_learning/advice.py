"""What a run that has learnt says of its answer, and the budgets that would mend that."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rarehpc.estimators.active_learning.event_sets import EVENTS, TrackedEvent
from rarehpc.estimators.active_learning.schedule import LoopState, Schedule
from rarehpc.estimators.budget import advice, rounded_up

SHRUNK = (
    "The probability is drawn towards the one that was predicted. That is nearer the answer in one run, but biased, "
    "so do not average such runs."
)


@dataclass(frozen=True)
class Advice:
    least_coverage: float = 0.55  # of hidden regions; with less, a run warns
    trusted_calls: int = 150  # which bring enough of that
    learning_calls: tuple[int, int] = (150, 1500)  # between these, the need goes from the CoV to its square
    largest_cov: float = 0.7  # a larger one is too rough itself to say more
    spare: float = 2.0  # times the usual need; it scatters widely, and a run stops at its accuracy anyway
    room_without: float = 4.5  # times the usual cost without learning; a rough g or a hidden region takes so much

    def doubts(self, events: Sequence[TrackedEvent], now: LoopState, schedule: Schedule) -> list[str]:
        """Reasons why the probability may lie outside its interval."""
        pooled = [event.pooled for event in events if event.pooled]
        doubts = []
        if any(one.last.is_contradicted for one in pooled):
            doubts.append("The last solves contradicted what had been learnt of g, so the interval may be too narrow.")
        if now.has_unexplained:
            doubts.append(self.on_unexplained(now, schedule))
        if now.coverage < self.least_coverage or any(one.solves < EVENTS.fewest_solves for one in pooled):
            for_checks = EVENTS.fewest_solves * len(events) / schedule.settings.correction_share
            calls = max(self.trusted_calls, for_checks, 2 * schedule.budget.goal.max_calls)
            doubts.append(
                "So few solves can neither rule out other failure regions nor check closely what was learnt of g, so "
                f"the probability may lie outside the interval. Try max_calls={rounded_up(calls)}."
            )
        return doubts

    def on_unexplained(self, now: LoopState, schedule: Schedule) -> str:
        return (
            "A solve failed far from the failure regions that were found, and the solves near it did not explain "
            "why. There may be another region, so the probability may be far higher. With "
            f"max_calls={self._calls_without_learning(now, schedule)}, auto follows it up, if need be without learning."
        )

    def for_accuracy(self, cov: float, now: LoopState, schedule: Schedule) -> str:
        """More solves lower the CoV twice over: they correct, and they teach until the surrogate takes in no more."""
        spent, without = schedule.budget.spent, self._calls_without_learning(now, schedule)
        if not (now.has_failures or now.guess > 0):
            return f"With max_calls={without}, auto would search further."
        power = np.interp(spent, self.learning_calls, [1, 2])
        excess = min(cov, self.largest_cov) / schedule.budget.rel_error
        calls = self.spare * max(spent, self.trusted_calls) * max(excess, 1) ** power
        if calls >= without:
            return advice(without, schedule.budget.rel_error)
        with_learning = advice(calls, schedule.budget.rel_error)
        return f"{with_learning} If g is too rough to learn, it takes up to max_calls={without}."

    def _calls_without_learning(self, now: LoopState, schedule: Schedule) -> int:
        return rounded_up(schedule.budget.spent + self.room_without * schedule.calls_without_learning(now))
