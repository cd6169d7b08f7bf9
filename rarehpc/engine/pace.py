"""How long work takes, learnt from the tasks that have done it."""

import math
from dataclasses import dataclass

FIRST_CALL_SECONDS = 60.0  # a first call that takes longer is slow in itself, and not from compiling
_GROWTH = 16
_LONGEST_CALL = 15.0


@dataclass
class Pace:
    """Of one kind of work, such as the solves of one level."""

    seconds: float = math.inf  # per row
    _quickest_call: float = math.inf
    _largest_batch: int = 0

    @property
    def is_known(self) -> bool:
        return self._largest_batch > 0

    def learn(self, rows: int, seconds: float) -> None:
        latest = max(seconds / rows, 1e-9)
        # Down at once, since a worker's first call includes set-up and compilation.
        self.seconds = min(latest, (self.seconds + latest) / 2)
        self._quickest_call = min(self._quickest_call, seconds)
        self._largest_batch = max(self._largest_batch, rows)

    def rows_per_task(self, seconds: float) -> int:
        """How many rows fill a task that should take `seconds`."""
        if not self.is_known:
            return 1
        # A model may spend a fixed time on every call, which only larger batches reveal and amortise.
        seconds = max(seconds, min(4 * self._quickest_call, _LONGEST_CALL))
        return max(1, min(int(seconds / self.seconds), _GROWTH * self._largest_batch))


@dataclass
class Quickest:
    """Of the solves of one level, whatever was asked of them."""

    seconds: float = math.inf  # the least seen for one
    solves: int = 0

    def learn(self, rows: int, seconds: float) -> None:
        self.seconds, self.solves = min(self.seconds, seconds / rows), self.solves + rows
