"""Text with places for inputs: {{load}}, {{load:10}} with a width, or {{load:12.5e}} with one of Python's formats."""

import math
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from rarehpc.errors import InputError
from rarehpc.validation import unknown

DEFAULT_WIDTH = 20  # CalculiX and Abaqus read no more of a number, and do not say so
_FEWEST_DIGITS = 3  # that a width alone must leave room for
_LONGEST = 1000
_PLACE = re.compile(r"\{\{ *+([^\W\d][\w -]*+)(?::([^{}\n]*+))?\}\}")
_STYLE = re.compile(r"(?P<align>.?[<>=^])?(?P<flags>[-+ ]?z?#?0?)(?P<width>\d*)(?P<rest>[,_]?(?:\.(\d+))?\D*)")


def named_places(text: str, names: Collection[str], where: str) -> list[str]:
    """The input of each place. Raises InputError for a place that could not be filled."""
    places = [_name_and_style(place) for place in _PLACE.finditer(text)]
    for name, style in places:
        if name not in names:
            raise InputError(f"{where}: {unknown('input', name, names)}")
        try:
            _formatted(name, 1.0, style)
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
    return [name for name, _ in places]


def fill(text: str, values: Mapping[str, Any]) -> str:
    """A field's values go one to a line. Raises InputError for a value that does not fit its stated width."""

    def filled(place: re.Match[str]) -> str:
        name, style = _name_and_style(place)
        return "\n".join(_formatted(name, value, style) for value in np.ravel(values[name]).tolist())

    return _PLACE.sub(filled, text)


def _name_and_style(place: re.Match[str]) -> tuple[str, str]:
    return place[1].rstrip(" "), (place[2] or "").rstrip(" ")


def _formatted(name: str, value: float, style: str) -> str:
    if not style:
        return _within(value, DEFAULT_WIDTH)
    no_format = InputError(f"{style!r} is no format for {name}. Use one such as 12.5e, or d for a whole number.")
    parts = _STYLE.fullmatch(style)
    if parts is None or any(len(size) > 4 or int(size) > _LONGEST for size in (parts["width"], parts[5]) if size):
        raise no_format
    width = int(parts["width"] or 0)
    try:
        if width and not parts["flags"] and not parts["rest"]:
            text = format(_within(value, width), f"{parts['align'] or '>'}{width}")
        else:
            text = format(round(value) if style.endswith("d") else value, style)
    except (ValueError, OverflowError):
        raise no_format from None
    if 0 < width < len(text):
        raise InputError(
            f"{name} = {value!r} as {{{{{name}:{style}}}}} is {text!r}, which overflows the width of {width} and "
            f"would shift the columns. Widen it, ask for fewer digits, or give the width alone: {{{{{name}:{width}}}}}."
        )
    return text


def _within(value: float, width: int) -> str:
    """As many digits as fit. There is always a decimal point, since Fortran would otherwise assume one."""
    text = repr(value)
    if not math.isfinite(value) or (len(text) <= width and "." in text):
        return text
    for digits in range(17, _FEWEST_DIGITS - 1, -1):
        spellings = [
            np.format_float_scientific(value, precision=digits - 1, trim="0", exp_digits=1),
            np.format_float_positional(value, precision=digits, fractional=False, trim="0"),
        ]
        text = min(spellings, key=len)
        if len(text) <= width and math.isfinite(float(text)):
            break
    return text
