"""Why a solve broke down, where `on_error` lets the run go on and g returns only a number in its place."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

_collected: ContextVar[list[str] | None] = ContextVar("breakdown_reasons", default=None)


def report_reason(reason: str) -> None:
    if (reasons := _collected.get()) is not None:
        reasons.append(reason)


@contextlib.contextmanager
def collecting_reasons() -> Iterator[list[str]]:
    """The reasons that are reported within the block."""
    reasons: list[str] = []
    token = _collected.set(reasons)
    try:
        yield reasons
    finally:
        _collected.reset(token)
