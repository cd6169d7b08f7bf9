"""Text with places for inputs: {{load}}, or {{load:12.5e}} with one of Python's formats."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from rarehpc.errors import InputError
from rarehpc.validation import unknown

_PLACE = re.compile(r"\{\{ *([^\W\d][\w -]*?) *(?::([^{}\n]*?) *)?\}\}")


def count_places(text: str, names: Collection[str], where: str) -> int:
    """Raises InputError for a place that could not be filled."""
    places = _PLACE.findall(text)
    for name, style in places:
        if name not in names:
            raise InputError(f"{where}: {unknown('input', name, names)}")
        try:
            _formatted(1.0, style)
        except ValueError:
            raise InputError(
                f"{where}: {style!r} is no format for {name}. Use one such as 12.5e, or d for a whole number."
            ) from None
    return len(places)


def fill(text: str, values: Mapping[str, Any]) -> str:
    """A field's values go one to a line. Without a format, a number keeps all its digits."""
    return _PLACE.sub(
        lambda place: "\n".join(_formatted(value, place[2] or "") for value in np.ravel(values[place[1]]).tolist()),
        text,
    )


def _formatted(value: float, style: str) -> str:
    return format(round(value) if style.endswith("d") else value, style)
