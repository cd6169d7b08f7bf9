"""What a run may spend and what it must reach, when it may be the continuation of earlier runs."""

import math
from collections.abc import Sequence

from rarehpc.estimators.auto_options import AutoOptions
from rarehpc.estimators.protocol import Request


class Budget:
    """Holds each of the `goals` in turn, so that a run first asks for exactly what the earlier ones did."""

    def __init__(self, goals: Sequence[AutoOptions], spent: int = 0) -> None:
        self.goal, *self._later = goals
        self.spent = spent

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


def usual_calls(probability: float, dim: int, rel_error: float) -> float:
    """Roughly what `auto` takes without learning: a subset for each factor of ten, the survey, and the sampling."""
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
