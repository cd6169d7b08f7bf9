"""What commands print on standard output."""

import contextlib
import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any


@contextlib.contextmanager
def only_results_on_stdout() -> Iterator[None]:
    """Send whatever a model prints to standard error, from compiled code and workers too."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)


def print_json(value: Any) -> None:
    from rarehpc.arrays import as_json

    print(json.dumps(as_json(value), indent=2))


def print_summary(store: Path) -> None:
    from rarehpc.results.summary import summarize
    from rarehpc.results.tables import as_text

    print(as_text(summarize(store)))
