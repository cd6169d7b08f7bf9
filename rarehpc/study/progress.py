"""Progress on standard error: a live bar in a terminal or notebook, a line now and then in a log."""

import datetime
import time
from collections import Counter

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from rarehpc.job.cases import Case

_REDRAW_SECONDS = 0.5
_FIRST_LINE, _SLOWEST_LINE = 5.0, 300.0


class Reporter:
    def __init__(self, is_shown: bool = True) -> None:
        self._console = Console(
            stderr=True, quiet=not is_shown, highlight=False, markup=False, emoji=False, soft_wrap=True
        )
        self._is_live = is_shown and (self._console.is_interactive or self._console.is_jupyter)
        columns = BarColumn(20), TextColumn("{task.description}", markup=False)
        self._bar = Progress(*columns, console=self._console, transient=True, auto_refresh=False, redirect_stdout=False)
        self._start = self._shown = time.monotonic()
        self._last_state = ""

    def __enter__(self) -> "Reporter":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar.tasks:
            self._bar.stop()

    def say(self, text: str) -> None:
        self._console.print(text)

    def is_due(self, state: str) -> bool:
        now = time.monotonic()
        if self._is_live or state != self._last_state:
            return now - self._shown >= (_REDRAW_SECONDS if self._is_live else 2)
        return now - self._shown >= min(max((now - self._start) / 5, _FIRST_LINE), _SLOWEST_LINE)

    def show(self, text: str, fraction: float | None, state: str) -> None:
        self._shown, self._last_state = time.monotonic(), state
        line = f"{text}, {clock(self._shown - self._start)} elapsed, {state}"
        if not self._is_live:
            self.say(line)
            return
        if not self._bar.tasks:
            self._bar.add_task("", total=None)
            self._bar.start()
        total = None if fraction is None else 1
        self._bar.update(self._bar.task_ids[0], description=line, completed=fraction or 0, total=total, refresh=True)


class Forecast:
    """The time left, from the seconds of work that each case's repetitions have taken so far."""

    def __init__(self, todo: Counter[Case]) -> None:
        self._todo = todo
        self._finished: Counter[Case] = Counter()
        self._seconds: dict[Case, float] = {}
        self._start = time.monotonic()

    def add(self, case: Case, seconds: float) -> None:
        self._finished[case] += 1
        self._seconds[case] = self._seconds.get(case, 0) + seconds

    def fraction(self, seconds_in_flight: float) -> float | None:
        means = {case: seconds / self._finished[case] for case, seconds in self._seconds.items()}
        if not any(means.values()):
            return None
        typical = sum(means.values()) / len(means)
        total = sum(count * means.get(case, typical) for case, count in self._todo.items())
        return min((sum(self._seconds.values()) + seconds_in_flight) / total, 0.99)

    def time_left(self, fraction: float | None) -> str:
        return "unknown" if not fraction else clock((time.monotonic() - self._start) * (1 / fraction - 1))


def clock(seconds: float) -> str:
    return str(datetime.timedelta(seconds=round(seconds)))
