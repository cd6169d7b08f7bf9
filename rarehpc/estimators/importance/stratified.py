"""P as the sum over the strata of their probability times that of failure within them.

A state of probability 1e-4 gives g no slope that leads to it, so any search may miss it. But its probability is
known. Strata are taken from the likeliest down, until all that is left could not matter even if it always failed.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from rarehpc.estimators.auto_options import AutoOptions
from rarehpc.estimators.budget import rounded_up
from rarehpc.estimators.importance.strata import Stratum, stratify
from rarehpc.estimators.importance.stratum_calls import LEARNING, SAMPLING
from rarehpc.estimators.importance.stratum_runs import ContinuedRun, StratumRun
from rarehpc.estimators.methods.auto import automatic
from rarehpc.estimators.protocol import Asking, Estimate, Estimation, Request, Trace, relaying
from rarehpc.model.problem import Shape
from rarehpc.sampling.weights import normalize

# In units of the allowed standard error of the sum:
_LEFT_OUT = 0.1  # the probability of all states that are not visited
_MINOR_ERROR = 0.15  # a standard error that any stratum may have
_MAIN_ERROR = 0.9  # that of the others together
_FIRST_REL_ERROR = 0.3  # of a stratum whose weight is not known yet
_LEAST_GUESS = 1e-9
_LEAST_PROBABILITY = 1e-20
_MOST_STRATA = 150


def by_states(shape: Shape, options: AutoOptions, rng: Generator, trace: Trace) -> Estimation:
    """`auto`, stratified if the inputs have states."""
    if not shape.steps:
        return automatic(shape, options, rng, trace)
    effort = LEARNING if options.learns(shape) else SAMPLING
    first_budget = (*trace.past.goals, options)[0].max_calls or 0  # a run that goes on keeps its strata
    strata, left_out = stratify(shape, min(effort.most_alone, first_budget // effort.least_calls))
    if len(strata) == 1 and not strata[0].is_finite:
        return automatic(shape, options, rng, trace)
    stratified = _Stratified(shape, strata, left_out, options.learns(shape), rng, trace)
    return relaying(stratified.estimate(options), stratified.charged)


class _Stratified:
    def __init__(
        self, shape: Shape, strata: list[Stratum], left_out: float, learns: bool, rng: Generator, trace: Trace
    ) -> None:
        self._shape, self._strata, self._learns, self._trace = shape, strata, learns, trace
        self._effort = LEARNING if learns else SAMPLING
        # The probability that is left after each number of strata.
        self._beyond = left_out + np.append(np.cumsum([stratum.mass for stratum in strata][::-1])[::-1], 0.0)
        self._seed = int(rng.integers(2**63))
        self._known = [*trace.past.known, *trace.past.paid]
        self._spent = sum(len(solves.points) for solves in trace.past.paid)
        self._parts: list[StratumRun] = []
        self._unstratified = ContinuedRun(shape, [self._seed], self._known)

    def charged(self, request: Request) -> Request:
        self._spent += len(request.points)
        self._trace.so_far = self._so_far()
        return request

    def estimate(self, options: AutoOptions) -> Estimation:
        for goal in *self._trace.past.goals, options:
            assert isinstance(goal, AutoOptions)
            self._goal = goal.model_copy(update={"learn": self._learns})
            is_feasible = yield from self._look_ahead()
            if is_feasible:
                yield from self._estimate_each()
                yield from self._refine()
            else:
                found = yield from self._unstratified.pursue(self._goal, goal.rel_error, self._calls_left)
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
        return self._unvisited > _LEFT_OUT * self._goal.rel_error * max(probability, _LEAST_PROBABILITY)

    def _visit_next(self) -> Asking[bool]:
        """Returns whether there was a stratum left, and the calls for a first look at it."""
        number = len(self._parts)
        if number == len(self._strata):
            return False
        stratum = self._strata[number]
        if (len(stratum.states) if stratum.is_finite else self._effort.first_samples) > self._calls_left:
            return False
        part = StratumRun(stratum, self._shape, [self._seed, number], self._known)
        yield from part.count(self._effort.first_samples)
        self._parts.append(part)
        return True

    def _look_ahead(self) -> Asking[bool]:
        """A first look at the strata that seem to matter. Returns whether the budget can serve that many."""
        room = min(self._goal.max_calls // self._effort.least_calls, _MOST_STRATA)
        if room < 2 and not all(stratum.is_finite for stratum in self._strata[1:2]):
            return False
        while self._needs_more(guess := max(sum(part.guess for part in self._parts), _LEAST_GUESS)):
            is_full = sum(not part.stratum.is_finite for part in self._parts) >= max(room, 2)
            if is_full or not (yield from self._visit_next()):
                return bool(self._parts) and self._unvisited < self._goal.rel_error * guess
        return True

    def _estimate_each(self) -> Asking[None]:
        waiting = sorted((part for part in self._parts if part.run is None), key=lambda part: -part.guess)
        while True:
            while waiting:
                part = waiting.pop(0)
                # Later strata keep what they need at least, and half of the rest.
                rivals = [other for other in waiting if not self._can_count(other, max(self._total, part.guess))]
                spare = self._calls_left - self._effort.least_calls * (len(rivals) + 1)
                calls = self._effort.least_calls + spare // (2 if rivals else 1)
                calls = max(calls, self._calls_left // (len(rivals) + 1)) - self._effort.first_samples * len(waiting)
                is_first = not self._total > part.mass * part.estimate.probability or part.guess > self._total / 2
                rel_error = _MAIN_ERROR * self._goal.rel_error if is_first else _FIRST_REL_ERROR
                yield from self._improve(part, rel_error, min(calls, self._effort.first_calls))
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
            rel_error = min(self._allowed_error(part, self._total) / own, _FIRST_REL_ERROR) if own else _FIRST_REL_ERROR
            yield from self._improve(part, rel_error, self._calls_left)
            if self._spent == spent:
                hopeless.append(part)

    def _allowed_error(self, part: StratumRun, total: float) -> float:
        share = part.mass * part.estimate.probability / total if total else 0.0
        minor = _MINOR_ERROR * min(1, math.sqrt(8 / len(self._parts)))  # many such must not add up
        return self._goal.rel_error * max(total, _LEAST_PROBABILITY) * max(_MAIN_ERROR * math.sqrt(share), minor)

    def _samples_needed(self, part: StratumRun, total: float) -> float:
        ratio = part.error / self._allowed_error(part, total)
        # While all samples agree, the error falls with their number, not with its root.
        return part.drawn * (ratio if part.estimate.probability in (0, 1) else ratio**2)

    def _can_count(self, part: StratumRun, total: float) -> bool:
        return part.run is None and self._samples_needed(part, total) <= self._effort.most_samples

    def _improve(self, part: StratumRun, rel_error: float, calls: int) -> Asking[None]:
        end = self._spent + min(calls, self._calls_left)
        while self._spent < end and self._can_count(part, self._total):
            if (missing := self._samples_needed(part, self._total) - part.drawn) <= 0:
                break
            yield from part.count(min(math.ceil(max(1.1 * missing, part.drawn / 4)), end - self._spent))
        if self._spent < end and not self._can_count(part, self._total):
            if part.run is not None or end - self._spent >= self._effort.fewest_calls:
                yield from part.pursue(self._goal, rel_error, end - self._spent)
            elif part.estimate.probability > 0:
                yield from part.count(end - self._spent)

    def _is_accurate(self) -> bool:
        return math.hypot(*(part.error for part in self._parts)) <= self._goal.rel_error * self._total

    def _so_far(self) -> Estimate:
        if self._unstratified.spent:
            return self._unstratified.trace.so_far
        estimates = [part.so_far for part in self._parts]
        errors = [
            part.mass * one.probability * one.cov
            for part, one in zip(self._parts, estimates, strict=True)
            if one.probability
        ]
        return self._weighted(estimates, math.hypot(*errors))

    def _weighted(self, estimates: list[Estimate], error: float) -> Estimate:
        masses = np.array([part.mass for part in self._parts])
        values, lows, highs = masses * np.reshape([(one.probability, *one.interval) for one in estimates], (-1, 3)).T
        total = float(values.sum())
        low, high = total - math.hypot(*(values - lows)), total + math.hypot(*(highs - values)) + self._unvisited
        return Estimate(min(total, 1), error / total if total else math.inf, (max(low, 0), min(high, 1)))

    def _sum(self) -> Estimate:
        parts = self._parts
        found = self._weighted([part.estimate for part in parts], math.hypot(*(part.error for part in parts)))
        samples = [
            (estimate.failures, np.log(part.mass * estimate.probability * normalize(estimate.log_weights) + 1e-300))
            for part in parts
            if (estimate := part.estimate).failures is not None and estimate.log_weights is not None
            if len(estimate.failures)
        ]
        if not samples:
            return found
        points, log_weights = map(np.concatenate, zip(*samples, strict=True))
        return replace(found, failures=points, log_weights=log_weights)

    def _conclude(self) -> Estimate:
        found, trace, rel_error = self._sum(), self._trace, self._goal.rel_error
        for part in self._parts:
            own = part.estimate
            figures = {"states": len(part.stratum.states), "weight": part.mass, "probability": own.probability}
            trace.step("stratum", **figures, cov=own.cov, calls=part.drawn + (part.run.spent if part.run else 0))
            matters = part.mass * own.interval[1] > rel_error * found.probability
            if part.run and matters and own.status != "budget":
                for warning in part.run.trace.warnings:
                    trace.warn(f"In a group of states that got {part.run.spent:,} of the calls: {warning}")
        if not found.probability > 0:
            bounds = [part.run.trace.so_far if part.run else part.estimate for part in self._parts]
            upper = sum(part.mass * bound.interval[1] for part, bound in zip(self._parts, bounds, strict=True))
            upper = min(float(np.nan_to_num(upper, nan=1)) + self._unvisited, 1)
            return replace(found, interval=(0.0, upper), status="no-failure")
        if self._unvisited > rel_error * found.probability:
            trace.warn(
                f"States of {self._names} with a probability of {self._unvisited:.2g} in all were not visited. "
                "The interval allows for them all to fail."
            )
        elif self._is_accurate():
            return found
        needed = self._spent * min(max(found.cov / rel_error, 1.2) ** 2, 4 if self._learns else 100)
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
