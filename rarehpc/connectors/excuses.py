"""Why a solve failed, where `on_error` lets the run go on and g returns only a number in its place."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

_heard: ContextVar[list[str] | None] = ContextVar("excuses", default=None)


def excuse(reason: str) -> None:
    if (reasons := _heard.get()) is not None:
        reasons.append(reason)


@contextlib.contextmanager
def hearing_excuses() -> Iterator[list[str]]:
    """The reasons that are given within the block."""
    reasons: list[str] = []
    token = _heard.set(reasons)
    try:
        yield reasons
    finally:
        _heard.reset(token)
