"""Progress on standard error: a live line in a terminal or notebook, a line now and then in a log."""

import datetime
import math
import sys
import time
from collections.abc import Mapping, Sequence
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn
from rich.table import Column

_REDRAW_SECONDS = 0.5
_FIRST_LINE, _SOONEST_LINE, _SLOWEST_LINE = 2.0, 5.0, 300.0


def is_on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


class Reporter:
    """With `is_shown` None, progress is shown on a terminal, and advice anywhere.

    With `sums_up`, even a run that is over at once leaves a line.
    """

    def __init__(self, is_shown: bool | None = True, sums_up: bool = False) -> None:
        self.is_shown = is_on_terminal() if is_shown is None else is_shown
        self._advises, self._sums_up = is_shown is not False, sums_up
        # Rich's own display for notebooks needs ipywidgets, and warns without them.
        self._is_notebook = Console().is_jupyter
        self._console = Console(
            stderr=True,
            force_jupyter=False,
            force_terminal=False if self._is_notebook else None,
            highlight=False,
            markup=False,
            emoji=False,
            soft_wrap=True,
        )
        self._is_live = self._console.is_interactive or self._is_notebook
        columns = BarColumn(10), TextColumn("{task.description}", markup=False, table_column=Column())
        self._bar = Progress(*columns, console=self._console, transient=True, auto_refresh=False, redirect_stdout=False)
        self._start = time.monotonic()
        self._shown: float | None = None
        self._last_state = ""
        self._open_line = ""  # in a notebook, which the next one overwrites

    def __enter__(self) -> "Reporter":
        return self

    def __exit__(self, *_: object) -> None:
        self._end_line()
        if self._bar.tasks:
            self._bar.stop()

    def say(self, text: str) -> None:
        if self.is_shown:
            self.advise(text)

    def advise(self, text: str) -> None:
        if self._advises:
            self._end_line()
            self._console.print(text)

    def is_due(self, state: str) -> bool:
        now = time.monotonic()
        if not self.is_shown:
            return False
        if self._shown is None:
            return self._is_live or now - self._start >= _FIRST_LINE
        if self._is_live or state != self._last_state:
            return now - self._shown >= (_REDRAW_SECONDS if self._is_live else _FIRST_LINE)
        return now - self._shown >= min(max((now - self._start) / 5, _SOONEST_LINE), _SLOWEST_LINE)

    def show(self, text: str, fraction: float | None, state: str) -> None:
        self._shown, self._last_state = time.monotonic(), state
        line = f"{text}, {clock(self._shown - self._start)} elapsed, {state}"
        if self._is_notebook:
            print("\r" + line.ljust(len(self._open_line)), end="", file=sys.stderr, flush=True)
            self._open_line = line
        elif self._is_live:
            self._draw(line, fraction)
        else:
            self.say(line)

    def sum_up(self, text: str, state: str) -> None:
        """The last line, so that what stays on the page is not out of date."""
        if self.is_shown and (self._sums_up or self._shown is not None):
            self.show(text, 1, state)

    def _draw(self, line: str, fraction: float | None) -> None:
        if not self._bar.tasks:
            self._bar.add_task("", total=None)
            self._bar.start()
        total = None if fraction is None else 1
        self._bar.update(self._bar.task_ids[0], description=line, completed=fraction or 0, total=total, refresh=True)

    def _end_line(self) -> None:
        if self._open_line:
            print(file=sys.stderr, flush=True)
            self._open_line = ""


def describe_progress(figures: Mapping[str, Any], has_many_cases: bool) -> str:
    """The figures are those of a `Watch`, with None for what is not known."""
    parts = [f"{figures['solves']:,} solves" + (f" at {_per_time(figures['rate'])}" if figures["rate"] else "")]
    estimate = describe_estimate(figures["probability"], figures["interval"])
    parts.append(f"first case: {estimate}" if has_many_cases else estimate)
    if figures["seconds_left"] is None:
        parts.append("ETA unknown")
    else:
        parts.append(f"ETA {clock(figures['seconds_left'])}" + (" (rough)" if figures["is_guess"] else ""))
    return ", ".join(parts)


def describe_estimate(probability: float | None, interval: Sequence[Any]) -> str:
    if probability is None or math.isnan(probability):
        return "no estimate yet"
    if any(end is None or math.isnan(end) for end in interval):
        return f"P = {probability:.2e}"
    if probability == 0:
        return f"P < {interval[1]:.2e}" if interval[1] < 1 else "no estimate yet"
    return "P = {:.2e} ({:.2e} to {:.2e})".format(probability, *interval)


def _per_time(rate: float) -> str:
    """From solves per second."""
    if rate >= 100:
        return f"{rate:,.0f}/s"
    if rate >= 1:
        return f"{rate:.3g}/s"
    return f"{60 * rate:.3g}/min" if rate >= 1 / 60 else f"{3600 * rate:.3g}/h"


def clock(seconds: float) -> str:
    return str(datetime.timedelta(seconds=round(min(seconds, 1e12))))
