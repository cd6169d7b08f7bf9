"""How much work is left."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING

from rarehpc.estimators.budget import Goal, usual_calls
from rarehpc.estimators.methods import Method
from rarehpc.estimators.protocol import Estimate
from rarehpc.estimators.questions.options import Question
from rarehpc.job.cases import Case
from rarehpc.model.portable import Model
from rarehpc.model.problem import Shape

if TYPE_CHECKING:
    from rarehpc.engine.driver import Driver

_TYPICAL_STEPS = 7  # of a sequential method, each of `samples` solves
_STEPS_ON_A_LEVEL = 3  # of a multilevel method, on each level after the first
_TYPICAL_PROBABILITY = 1e-5
_TYPICAL_LEARNING = 200  # solves at the default rel_error
_FOR_QUESTION = 1.7  # times the solves of one probability
_DEFAULT_REL_ERROR = 0.05
_TRUSTED_COV = 0.5
_SPREAD = 2  # a mean time of solves above so many times their least is put down to setting up
_MOST_DONE = 0.9  # of a run that has outlasted its guess


def expected_cost(method: Method, shape: Shape, so_far: Estimate | None = None, cost: float = 0) -> float:
    """A guess of a whole run, in finest-level solves. It has spent `cost` to come to `so_far`."""
    options, so_far = dict(method.options), so_far or Estimate(math.nan)
    guess, limit = _usual_cost(method, shape, so_far), options["max_calls"] or math.inf
    is_to_a_goal = isinstance(method.options, Goal) and not isinstance(method.options, Question)
    if method.name == "mc":
        limit = min(limit, options["samples"])
        if options["target_cov"] and so_far.cov < _TRUSTED_COV:
            guess = cost * (so_far.cov / options["target_cov"]) ** 2
    elif is_to_a_goal and so_far.cov < _TRUSTED_COV:
        at_this_pace = cost * (so_far.cov / options["rel_error"]) ** 2
        if cost > guess:
            guess = at_this_pace
        elif method.name == "lines":  # where they suit, they need far fewer calls than points do
            guess = min(guess, at_this_pace)
    return float(min(max(guess, cost / _MOST_DONE), limit))


def _usual_cost(method: Method, shape: Shape, so_far: Estimate) -> float:
    options = method.options
    if isinstance(options, Goal):
        factor = _FOR_QUESTION if isinstance(options, Question) else 1
        if method.learns(shape):
            return factor * _TYPICAL_LEARNING * max(_DEFAULT_REL_ERROR / options.rel_error, 1)
        probability = so_far.probability if so_far.probability > 0 else _TYPICAL_PROBABILITY
        return factor * usual_calls(probability, shape.dim, options.rel_error)
    samples = getattr(options, "samples", None) or shape.dim + 1
    if method.name in ("mlsis", "mlsus"):
        return samples * (_TYPICAL_STEPS * shape.costs[0] + _STEPS_ON_A_LEVEL * sum(shape.costs[1:]))
    return samples * (1 if method.name == "mc" else _TYPICAL_STEPS)


def _expected_seconds(driver: "Driver", settled: Mapping[int, float]) -> float | None:
    """Of its whole run, summed over workers. `settled` has the seconds of a quick solve, by level."""
    shape = driver.case.model.shape
    if not settled and shape.finest > 0:
        return None  # the set-up of a coarse level, scaled to the finest, would say hours for seconds
    cost = expected_cost(driver.case.method, shape, driver.run.so_far, driver.cost)
    quick = min((seconds / shape.costs[level] for level, seconds in settled.items()), default=math.inf)
    solving = min((driver.seconds - driver.own_seconds) / driver.cost, _SPREAD * quick)
    # The estimator's own time goes with the number of points, not with their cost.
    own = driver.own_seconds * max(cost / driver.solves - 1, 0)
    return driver.seconds + own + solving * max(cost - driver.cost, 0)


class Forecast:
    """From the seconds of work that each case's repetitions have taken. Until one has finished, from a guess."""

    def __init__(self, todo: Counter[Case], settled: Callable[[Model], Mapping[int, float]]) -> None:
        self._todo, self._settled = todo, settled
        self._finished: Counter[Case] = Counter()
        self._seconds: defaultdict[Case, float] = defaultdict(float)

    @property
    def is_guess(self) -> bool:
        return not self._finished

    def add(self, case: Case, seconds: float) -> None:
        self._finished[case] += 1
        self._seconds[case] += seconds

    def work(self, drivers: Iterable["Driver"]) -> tuple[float, float] | None:
        """The seconds of work that are done, and those that are left."""
        drivers = sorted((driver for driver in drivers if driver.cost), key=lambda driver: driver.cost)
        furthest = {driver.case: driver for driver in drivers}
        guesses = {case: _expected_seconds(driver, self._settled(case.model)) for case, driver in furthest.items()}
        means = {case: seconds for case, seconds in guesses.items() if seconds is not None}
        means |= {case: seconds / self._finished[case] for case, seconds in self._seconds.items()}
        if not any(means.values()):
            return None
        typical = sum(means.values()) / len(means)
        total = sum(count * means.get(case, typical) for case, count in self._todo.items())
        done = sum(self._seconds.values()) + sum(driver.seconds for driver in drivers)
        return done, max(total - done, 0.01 * total)
