"""P as the sum over the strata of their probability times that of failure within them.

A state of probability 1e-4 gives g no slope that leads to it, so any search may miss it. But its probability is
known. Strata are taken from the likeliest down, until all that is left could not matter even if it always failed.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from rarehpc.estimators.auto_options import AutoOptions
from rarehpc.estimators.budget import for_whole_budget, rounded_up
from rarehpc.estimators.importance.strata import Stratum, stratify
from rarehpc.estimators.importance.stratum_runs import ContinuedRun, Estimator, StratumRun
from rarehpc.estimators.importance.stratum_sum import summed_modes, weighted_sum, with_samples_of
from rarehpc.estimators.protocol import Asking, Estimate, Estimation, Request, Trace, changing
from rarehpc.model.problem import Shape


@dataclass(frozen=True)
class StrataSettings:
    """The calls that a stratum gets, and errors in units of the allowed standard error of the sum."""

    most_alone: int  # with up to so many states, each is a stratum of its own if the budget allows
    first_samples: int  # for a first look
    most_samples: int  # beyond these, a run of the estimator is cheaper than counting
    fewest_calls: int  # below these, such a run says nothing
    least_calls: int  # that are set aside for it
    first_calls: int  # that it may take before the weight of its stratum is known
    most_strata: int = 150
    left_out: float = 0.1  # the probability of all states that are not visited
    minor_error: float = 0.15  # that any stratum may have
    main_error: float = 0.9  # that of the others together
    first_rel_error: float = 0.3  # of a stratum whose weight is not known yet
    least_guess: float = 1e-9  # of P, by which the first look goes through the states
    least_probability: float = 1e-20


LEARNING = StrataSettings(
    most_alone=8, first_samples=8, most_samples=50, fewest_calls=20, least_calls=60, first_calls=400
)
SAMPLING = StrataSettings(
    most_alone=16, first_samples=100, most_samples=2500, fewest_calls=400, least_calls=3000, first_calls=30_000
)


def by_states(estimator: Estimator, shape: Shape, options: AutoOptions, rng: Generator, trace: Trace) -> Estimation:
    """The `estimator`, stratified if the inputs have states (Cochran, "Sampling Techniques", chapter 5)."""
    if not shape.steps:
        return estimator(shape, options, rng, trace)
    settings = LEARNING if options.learns(shape) else SAMPLING
    first_budget = (*trace.past.goals, options)[0].max_calls or 0  # a run that goes on keeps its strata
    strata, left_out = stratify(shape, min(settings.most_alone, first_budget // settings.least_calls))
    if len(strata) == 1 and not strata[0].is_finite:
        return estimator(shape, options, rng, trace)
    stratified = _Stratified(estimator, shape, strata, left_out, settings, rng, trace)
    return changing(stratified.estimate(options), stratified.charged)


class _Stratified:
    def __init__(
        self,
        estimator: Estimator,
        shape: Shape,
        strata: list[Stratum],
        left_out: float,
        settings: StrataSettings,
        rng: Generator,
        trace: Trace,
    ) -> None:
        self._estimator, self._shape, self._trace = estimator, shape, trace
        self._strata, self._settings = strata, settings
        # The probability that is left after each number of strata.
        self._beyond = left_out + np.append(np.cumsum([stratum.mass for stratum in strata][::-1])[::-1], 0.0)
        self._seed = int(rng.integers(2**63))
        self._known = [*trace.past.known, *trace.past.paid]
        self._spent = trace.past.calls
        self._parts: list[StratumRun] = []
        self._unstratified = ContinuedRun(estimator, shape, [self._seed], self._known)

    def charged(self, request: Request) -> Request:
        self._spent += len(request.points)
        self._trace.so_far = self._so_far()
        return request

    def estimate(self, options: AutoOptions) -> Estimation:
        for goal in *self._trace.past.goals, options:
            assert isinstance(goal, AutoOptions)
            self._goal = goal.model_copy(update={"learn": options.learns(self._shape)})
            is_feasible = yield from self._look_ahead()
            if is_feasible:
                yield from self._estimate_each()
                yield from self._refine()
                yield from self._look_again()
            else:
                found = yield from self._unstratified.go_on(self._goal, goal.rel_error, self._calls_left)
        return self._conclude() if is_feasible else self._conclude_unstratified(found)

    @property
    def _calls_left(self) -> int:
        return max(self._goal.max_calls - self._spent, 0)

    @property
    def _total(self) -> float:
        return sum(part.mass * part.estimate.probability for part in self._parts)

    @property
    def _unvisited(self) -> float:
        return float(self._beyond[len(self._parts)])

    def _needs_more(self, probability: float) -> bool:
        return self._unvisited > self._settings.left_out * self._error_of_sum(probability)

    def _error_of_sum(self, total: float) -> float:
        """The standard error that it may have."""
        return self._goal.rel_error * max(total, self._settings.least_probability)

    def _visit_next(self) -> Asking[bool]:
        """Returns whether there was a stratum left, and the calls for a first look at it."""
        number = len(self._parts)
        if number == len(self._strata):
            return False
        stratum = self._strata[number]
        if (len(stratum.states) if stratum.is_finite else self._settings.first_samples) > self._calls_left:
            return False
        part = StratumRun(stratum, self._shape, [self._seed, number], self._known, bool(self._goal.learn))
        yield from part.count(self._settings.first_samples)
        self._parts.append(part)
        return True

    def _look_ahead(self) -> Asking[bool]:
        """A first look at the strata that seem to matter. Returns whether the budget can serve that many."""
        room = min(self._goal.max_calls // self._settings.least_calls, self._settings.most_strata)
        if room < 2 and not all(stratum.is_finite for stratum in self._strata[1:2]):
            return False
        while self._needs_more(guess := max(sum(part.guess for part in self._parts), self._settings.least_guess)):
            is_full = sum(not part.stratum.is_finite for part in self._parts) >= max(room, 2)
            if is_full or not (yield from self._visit_next()):
                return bool(self._parts) and self._unvisited < self._goal.rel_error * guess
        return True

    def _estimate_each(self) -> Asking[None]:
        """Roughly, each with an equal share of the calls among those that need a run."""
        settings = self._settings
        waiting = sorted((part for part in self._parts if part.run is None), key=lambda part: -part.guess)
        while True:
            while waiting:
                part = waiting.pop(0)
                rivals = sum(not self._can_count(other, max(self._total, part.guess)) for other in waiting)
                calls = self._calls_left // (rivals + 1) - settings.first_samples * len(waiting)
                yield from self._improve(part, settings.first_rel_error, min(calls, settings.first_calls))
            if not (self._needs_more(self._total) and (yield from self._visit_next())):
                return
            waiting = self._parts[-1:]

    def _refine(self) -> Asking[None]:
        """More calls for the stratum that is furthest from its allowed error, until the sum is accurate."""
        hopeless: list[StratumRun] = []
        for _ in range(2 * len(self._parts) + 2):
            open_parts = [part for part in self._parts if part not in hopeless and part.error > 0]
            if self._is_accurate() or not open_parts or not self._calls_left:
                return
            part = max(open_parts, key=lambda part: part.error / self._allowed_error(part, self._total))
            own, spent = part.mass * part.estimate.probability, self._spent
            rel_error = self._settings.first_rel_error
            if own:
                rel_error = min(self._allowed_error(part, self._total) / own, rel_error)
            yield from self._improve(part, rel_error, self._calls_left)
            if self._spent == spent:
                hopeless.append(part)

    def _look_again(self) -> Asking[None]:
        """Calls that are left go to the strata that matter, and in which nothing has failed or a run has warned."""
        for part in self._parts:
            calls = min(self._calls_left, self._settings.first_calls)
            is_doubtful = part.has_no_failure or (part.run and part.run.trace.warnings)
            if is_doubtful and self._matters(part) and calls >= self._settings.fewest_calls:
                yield from part.run_on(self._estimator, self._goal, self._settings.first_rel_error, calls)
                yield from self._refine()

    def _matters(self, part: StratumRun) -> bool:
        return part.mass * part.estimate.interval[1] > self._goal.rel_error * self._total

    def _allowed_error(self, part: StratumRun, total: float) -> float:
        share = part.mass * part.estimate.probability / total if total else 0.0
        minor = self._settings.minor_error * min(1, math.sqrt(8 / len(self._parts)))  # many such must not add up
        return self._error_of_sum(total) * max(self._settings.main_error * math.sqrt(share), minor)

    def _samples_needed(self, part: StratumRun, total: float) -> float:
        ratio = part.error / self._allowed_error(part, total)
        # While all samples agree, the error falls with their number, not with its root.
        return part.drawn * (ratio if part.estimate.probability in (0, 1) else ratio**2)

    def _can_count(self, part: StratumRun, total: float) -> bool:
        return part.run is None and self._samples_needed(part, total) <= self._settings.most_samples

    def _improve(self, part: StratumRun, rel_error: float, calls: int) -> Asking[None]:
        end = self._spent + min(calls, self._calls_left)
        while self._spent < end and self._can_count(part, self._total):
            if (missing := self._samples_needed(part, self._total) - part.drawn) <= 0:
                break
            yield from part.count(min(math.ceil(max(1.1 * missing, part.drawn / 4)), end - self._spent))
        has_calls = end - self._spent >= (1 if part.run else self._settings.fewest_calls)
        if has_calls and not self._can_count(part, self._total):
            yield from part.run_on(self._estimator, self._goal, rel_error, end - self._spent)

    def _is_accurate(self) -> bool:
        return math.hypot(*(part.error for part in self._parts)) <= self._goal.rel_error * self._total

    def _so_far(self) -> Estimate:
        if self._unstratified.spent:
            return self._unstratified.trace.so_far
        return weighted_sum([(part.mass, part.so_far) for part in self._parts], self._unvisited)

    def _conclude(self) -> Estimate:
        trace, rel_error = self._trace, self._goal.rel_error
        parts = [(part.mass, part.estimate) for part in self._parts]
        error = math.hypot(*(part.error for part in self._parts))
        found = with_samples_of(parts, weighted_sum(parts, self._unvisited, error))
        found = replace(found, modes=summed_modes(parts, self._unvisited))
        for part in self._parts:
            own = part.estimate
            figures = {"states": len(part.stratum.states), "weight": part.mass, "probability": own.probability}
            trace.step("stratum", **figures, cov=own.cov, calls=part.calls)
            if part.run and self._matters(part) and own.status not in ("budget", "no-failure"):
                for warning in part.run.trace.warnings:
                    warning = for_whole_budget(warning, part.calls / self._spent)
                    trace.warn(f"In a group of states that got {part.calls:,} of the calls: {warning}")
        if not found.probability > 0:
            bounds = [part.run.trace.so_far if part.run else part.estimate for part in self._parts]
            upper = sum(part.mass * bound.interval[1] for part, bound in zip(self._parts, bounds, strict=True))
            upper = min(float(np.nan_to_num(upper, nan=1)) + self._unvisited, 1)
            return replace(found, interval=(0.0, upper), status="no-failure")
        if unproven := [part for part in self._parts if part.has_no_failure and self._matters(part)]:
            mass, calls = sum(part.mass for part in unproven), sum(part.calls for part in unproven)
            trace.warn(
                f"In states of {self._names} with a probability of {mass:.6g}, none of {calls:,} solves failed. That "
                "does not prove them safe, so the interval's upper end allows for failures that were missed. If the "
                "model cannot fail in those states, the probability and its CoV stand."
            )
        if self._unvisited > rel_error * found.probability:
            trace.warn(
                f"States of {self._names} with a probability of {self._unvisited:.2g} in all were not visited. "
                "The interval allows for them all to fail."
            )
        elif self._is_accurate():
            return found
        needed = self._spent * min(max(found.cov / rel_error, 1.2) ** 2, 4 if self._goal.learn else 100)
        if self._goal.learn:  # a smaller error also calls for more exploration and checks in each
            needed = max(needed, len(self._parts) * (self._settings.least_calls + 2 / rel_error))
        trace.warn(
            f"The calls were shared among {len(self._parts)} groups of states. Try max_calls={rounded_up(needed)}."
        )
        return replace(found, status="budget")

    def _conclude_unstratified(self, found: Estimate) -> Estimate:
        inner = self._unstratified.trace
        self._trace.history += inner.history
        for warning in inner.warnings:
            self._trace.warn(warning)
        self._trace.warn(
            f"{self._names}: more rare states could matter than max_calls lets auto visit one by one, so it may "
            "have missed some, and the estimate may be too low. Raise max_calls, or merge inputs that act alike "
            "into one count."
        )
        return found

    @property
    def _names(self) -> str:
        return ", ".join(self._shape.stepped_inputs)
