"""What a run may spend and what it must reach, when it may be the continuation of earlier runs."""

import math
import re
from dataclasses import dataclass
from typing import Annotated, TypeVar

from numpy.random import Generator
from pydantic import Field

from rarehpc.arrays import Floats
from rarehpc.estimators.protocol import Asking, Fraction, Options, Past, Request, Trace, relay
from rarehpc.model.problem import Shape

T = TypeVar("T")


class Goal(Options):
    """The options of a method that goes on until it has an accuracy."""

    max_calls: Annotated[int, Field(ge=1)] = 2_000_000
    rel_error: Fraction = 0.05


class Budget:
    """Holds the goals of the `past` in turn, so that a run first asks for exactly what the earlier ones did."""

    def __init__(self, goal: Goal, past: Past | None = None) -> None:
        past = past or Past()
        can_replay = not past.paid
        earlier = [one for one in past.goals if can_replay and isinstance(one, Goal)]
        self.goal, *self._later = *earlier, goal
        self.spent = past.calls

    @property
    def rel_error(self) -> float:
        return self.goal.rel_error

    @property
    def calls_left(self) -> int:
        return self.goal.max_calls - self.spent

    def go_on(self) -> bool:
        """Call where the run would end. Returns whether there is a later goal, which then holds."""
        if not self._later:
            return False
        self.goal, *self._later = self._later
        return True

    def is_reached_by(self, cov: float) -> bool:
        """Whether the run ends with this CoV, because it meets the present goal and all later ones."""
        while cov <= self.rel_error:
            if not self.go_on():
                return True
        return False

    def charge(self, request: Request) -> bool:
        """Returns whether the request is within the budget. A goal that it exceeds is over."""
        self.spent += len(request.points)
        while self.calls_left < 0:
            if not self.go_on():
                return False
        return True


@dataclass(frozen=True)
class Context:
    """What the parts of one run share."""

    shape: Shape
    budget: Budget
    rng: Generator
    trace: Trace

    def charging(self, asking: Asking[T], advises: bool = True) -> Asking[T]:
        """`asking`, with its requests charged to the budget. If that runs out, it `advises` what one estimate needs."""

        def charged(request: Request) -> Asking[Floats]:
            spent, checks = self.budget.spent, self.trace.past.checks
            if not self.budget.charge(request) and advises:
                self.trace.warn(advice(self._calls_needed(spent), self.budget.rel_error))
            values = yield request
            self.budget.spent += self.trace.past.checks - checks  # solves beside those that had no value
            return values

        return relay(asking, charged)

    def _calls_needed(self, spent: int) -> float:
        found, rel_error = self.trace.so_far, self.budget.rel_error
        # With no failure seen, P is taken to lie three orders of magnitude below its bound.
        guess = found.probability if found.probability > 0 else 1e-3 * min(1.0, found.interval[1])
        needed = usual_calls(guess, self.shape.dim, rel_error)
        if spent > needed and found.probability > 0:
            needed = spent * min(max(found.cov / rel_error, 1) ** 2, 1e6)
        return max(needed, 1.2 * spent)


def usual_calls(probability: float, dim: int, rel_error: float) -> float:
    """Roughly what `auto` takes without learning: a subset for each factor of ten, the search, and the sampling."""
    decades = -math.log10(min(max(probability, 1e-30), 1))
    if decades <= 1:
        return 400 + max(1000, (10**decades - 1) / rel_error**2)
    return 360 * decades + 700 + 2 * dim + 2.5 / rel_error**2


def rounded_up(calls: float) -> int:
    """To two digits, the second of them 0 or 5: it is only a forecast."""
    step = 10 ** max(math.floor(math.log10(calls)), 1) // 2
    return math.ceil(calls / step) * step


def advice(calls: float, rel_error: float) -> str:
    return f"Roughly max_calls={rounded_up(calls)} would reach rel_error={rel_error:g}."


def for_whole_budget(warning: str, share: float) -> str:
    """The warning of a part of a run that had this share of max_calls, with its advice scaled to the whole."""
    return re.sub(r"(?<=max_calls=)\d+", lambda calls: str(rounded_up(int(calls[0]) / share)), warning)
