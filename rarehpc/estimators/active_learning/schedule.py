"""How a run that learns shares out its solves. One schedule holds for each goal."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.estimators.active_learning.corrected_terms import Allocation
from rarehpc.estimators.budget import Budget, Goal, usual_calls
from rarehpc.sampling.subspace import WHOLE_SPACE


@dataclass(frozen=True)
class ScheduleSettings:
    spends_all: bool = False  # or it stops at rel_error
    missed: float = 2.0  # times rel_error: the share of hidden regions that the exploration may miss
    most_missed: float = 0.1  # however large rel_error is
    most_exploration: float = 2.0  # times the points to learn from, in a round
    spare_exploration: float = 0.0  # the same, at least, once the known regions are learnt
    candidate_cov: float = 1.0  # that the candidates alone may have
    design_share: float = 0.4  # of max_calls, at most
    correction_share: float = 0.25  # of max_calls, that learning leaves for the last correction
    smallest_round: int = 10  # a fit costs as much for fewer
    fewest_checks: int = 20  # solves of a correction; with a small rel_error, one over that
    fewest_calls: int = 4  # with fewer left, a run is over
    longest_correction: float = 0.5  # times the cost so far; a longer one goes in steps, and learns from each
    candidate_share: float = 0.25  # the candidates' own error, over the allowed one or the correction's
    fewest_candidates: int = 10_000
    most_candidates: int = 400_000  # they take ten seconds, for a CoV of 0.2 %
    candidate_numbers: int = 2**24  # for memory's sake


TO_ACCURACY = ScheduleSettings()
MOST_OF_SMALL_BUDGET = 250
SMALL_BUDGET = replace(TO_ACCURACY, missed=6.0, most_missed=0.3, most_exploration=1.0)
# The best answer for the budget, with no solves left over.
SPEND_ALL = replace(SMALL_BUDGET, spends_all=True, spare_exploration=2.0, candidate_cov=0.01)


@dataclass(frozen=True)
class LoopState:
    """Where a run stands after a fit. Costs are in finest-level solves."""

    goal: Goal
    cost: float
    calls: int  # that the surrogate can learn from
    correction_cost: float  # that would reach rel_error from here
    guess: float  # of the probability
    distance: float  # of the failures from the medians
    has_failures: bool
    residual: float  # of the latest solves, standardised
    coverage: float  # the share of hidden regions that the solves would have hit
    missing_exploration: int  # points
    has_unexplained: bool  # failures
    has_levels: bool = False
    least_correction: float = 0.0  # its cost even with a perfect surrogate, since each event is checked
    is_settled: bool = True  # whether it has learnt from several rounds, or from kept solves


@dataclass(frozen=True)
class Schedule:
    """Its rounds grow with the solves."""

    budget: Budget
    dim: int
    settings: ScheduleSettings

    @property
    def coverage(self) -> float:
        """That the exploration is to reach."""
        return 1 - float(np.clip(self.settings.missed * self.budget.rel_error, 0.01, self.settings.most_missed))

    @property
    def smallest_correction(self) -> int:
        """A smaller rel_error also buys a stricter check of what the surrogate is sure of."""
        return max(self.settings.fewest_checks, round(1 / self.budget.rel_error))

    @property
    def cheap_correction(self) -> int:
        """Learning on could save little of that."""
        return 2 * self.smallest_correction

    @property
    def calls_for_learning(self) -> int:
        """Those that are left, less the last correction's. A remnant too small for a round goes to that too."""
        settings, whole = self.settings, self.budget.goal.max_calls
        reserve = max(settings.correction_share * whole, min(settings.fewest_checks, settings.design_share * whole))
        calls = self.budget.calls_left - math.ceil(reserve)
        return calls if calls >= self._smallest_remnant else 0

    def longest_correction(self, now: LoopState) -> float:
        """Its cost in one step."""
        return max(self.settings.longest_correction * now.cost, self.cheap_correction, 2 * now.least_correction)

    def calls_without_learning(self, now: LoopState) -> float:
        """As usual. Where nothing has failed, the guess says nothing, and P is small."""
        guess = now.guess if now.guess > 0 and now.has_failures else 1e-4
        return usual_calls(guess, self.dim, self.budget.rel_error)

    def design_sizes(self, near: int, far: int) -> tuple[int, int]:
        """What the budget allows of an initial design."""
        if not near + far:
            return 0, 0
        most = self.settings.design_share * self.budget.goal.max_calls
        count = self._rounded_up(min(near + far, most))
        if count > 1.5 * most:  # a batch that would leave too little
            count = math.ceil(most)
        near = round(near * min(count / (near + far), 1))
        return near, count - near

    def round_sizes(self, solved: int, now: LoopState) -> tuple[int, int]:
        """The points to learn from, and the exploration points."""
        settings, most = self.settings, self.calls_for_learning
        growth = 0.12 if solved < 150 else 0.5 if now.has_levels else 0.2  # later fits cost more
        count = self._smallest_round if now.has_unexplained else max(self._smallest_round, round(growth * solved))
        far = min(now.missing_exploration, int(settings.most_exploration * count))
        if now.has_failures and not now.is_settled:  # the guess is too rough to aim at
            far = 0
        elif now.correction_cost < self.cheap_correction:  # the larger risk is now a region not yet seen
            far = max(far, int(settings.spare_exploration * count))
            if far and now.has_failures and not settings.spends_all:
                count = settings.fewest_calls
        if count + far > most - self._smallest_round / 2:
            far = most * far // (count + far)
            count = most - far
        return count, far

    def most_follow_ups(self, round_size: int) -> int:
        """An unexplained failure takes a solve for each input. Without them, it would widen the interval tenfold."""
        return self.calls_for_learning - 1

    def for_finer_levels(self, rows: Indices, preferred: Indices) -> Indices:
        return preferred

    def for_gradients(self, rows: Indices, preferred: Indices) -> Indices:
        return preferred

    def correction_sizes(self, wanted: Floats, now: LoopState) -> list[int]:
        """The solves on each level."""
        settings, left = self.settings, self.budget.calls_left
        takes_all = settings.spends_all and not self.calls_for_learning
        wanted = wanted * min(self.longest_correction(now) / now.correction_cost, 1)
        counts = np.maximum.accumulate(np.clip(wanted, self.smallest_correction, self._most_candidates / 3)[::-1])
        counts = np.array([self._rounded_up(count) for count in counts[::-1]], dtype=float)
        if takes_all or counts.sum() > left - settings.fewest_checks:
            counts *= left / counts.sum()
        return [max(int(count + 1e-9), 1) for count in counts]

    def candidate_count(self, allocation: Allocation, solves: list[int]) -> int:
        """So many that their own error is small beside that of a correction with these solves."""
        settings = self.settings
        of_solves = math.sqrt(np.sum(np.divide(allocation.variances, solves)))
        wanted = min(self.budget.rel_error * settings.candidate_share, settings.candidate_cov)
        cov = max(wanted, of_solves * settings.candidate_share, allocation.settings.unseen / solves[-1] / 2)
        # Where the weights vary much, a few candidates show less than their variance.
        variance = max(allocation.sampling_variance, allocation.sampling_variance**2 / 2)
        most = min(self._most_candidates * (4 if self.dim > WHOLE_SPACE else 1), settings.candidate_numbers / self.dim)
        return int(
            max(min(variance / cov**2, most, settings.most_candidates), settings.fewest_candidates, 3 * solves[0])
        )

    @property
    def _smallest_round(self) -> int:
        return int(np.clip(self.budget.goal.max_calls // 12, 3, self.settings.smallest_round))

    @property
    def _smallest_remnant(self) -> float:
        return self._smallest_round / 2

    @property
    def _most_candidates(self) -> float:
        return min(125 / min(self.budget.rel_error, 0.05) ** 2, self.settings.candidate_numbers / self.dim)

    def _rounded_up(self, count: float) -> int:
        return math.ceil(count)


@dataclass(frozen=True)
class BatchSchedule(Schedule):
    """Every request is of a whole `batch`, since a smaller one would leave workers idle."""

    batch: int

    def round_sizes(self, solved: int, now: LoopState) -> tuple[int, int]:
        count = min(self.batch, self.calls_for_learning)
        far = min(now.missing_exploration, count // 3)
        return count - far, far

    def most_follow_ups(self, round_size: int) -> int:
        return round_size - 1

    def for_finer_levels(self, rows: Indices, preferred: Indices) -> Indices:
        return rows

    def for_gradients(self, rows: Indices, preferred: Indices) -> Indices:
        return rows if self.dim > WHOLE_SPACE else rows[:0]

    @property
    def _smallest_remnant(self) -> float:
        return max(self._smallest_round / 2, self.batch / 4)

    def _rounded_up(self, count: float) -> int:
        return self.batch * math.ceil(count / self.batch)


def schedule_for(budget: Budget, dim: int, batch: int | None, has_kept_outputs: bool = False) -> Schedule:
    """A changed question stops at its accuracy, however small its budget, and may need only a few solves."""
    settings = TO_ACCURACY
    if budget.goal.max_calls <= MOST_OF_SMALL_BUDGET:
        settings = SMALL_BUDGET if has_kept_outputs else SPEND_ALL
    if has_kept_outputs:
        settings = replace(settings, smallest_round=settings.smallest_round // 2)
    return BatchSchedule(budget, dim, settings, batch) if batch else Schedule(budget, dim, settings)
