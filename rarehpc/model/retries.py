"""Waiting and trying again where a solve has no value, since its cause may pass, as a lack of licences does."""

from collections.abc import Callable
from time import sleep

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.errors import ModelError
from rarehpc.model.outputs import Outputs, stack_outputs
from rarehpc.model.system import stack_components

Computed = tuple[Floats, Outputs]  # rows of components, and the outputs behind them
FIRST_WAIT, GROWTH, LONGEST_WAIT = 0.25, 4, 60.0  # seconds


def retried(
    first: Computed | ModelError, solve: Callable[[Indices], Computed | ModelError], count: int, retries: int
) -> Computed | ModelError:
    """What `count` points come to, after their `first` try. `solve` takes the numbers of those that need another."""
    outcome, wait = first, FIRST_WAIT
    for _ in range(retries):
        # An infinity may be what on_nan or on_error has put in the place of a value.
        rows = np.arange(count) if isinstance(outcome, ModelError) else _without_value(outcome[0])
        if not len(rows):
            break
        sleep(wait)
        wait, again = min(GROWTH * wait, LONGEST_WAIT), solve(rows)
        if len(rows) == count:
            outcome = again
        elif not (isinstance(outcome, ModelError) or isinstance(again, ModelError)):
            outcome = _with_rows(outcome, rows, again)
    return outcome


def _without_value(values: Floats) -> Indices:
    return np.flatnonzero(~np.isfinite(values).all(axis=1))


def _with_rows(old: Computed, rows: Indices, new: Computed) -> Computed:
    count = len(old[0])
    order = np.arange(count)
    order[rows] = count + np.arange(len(rows))
    outputs = stack_outputs([old[1], new[1]], [count, len(rows)])
    return stack_components([old[0], new[0]])[order], {name: values[order] for name, values in outputs.items()}
