"""Comparing numbers, and texts that hold numbers, up to what another processor or library version could change."""

import re

import numpy as np
from numpy.typing import ArrayLike

_NUMBER = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")


def are_close(old: ArrayLike, new: ArrayLike, relative: float, absolute: float = 0.0) -> bool:
    """NaN equals NaN, and an infinity equals itself."""
    first, second = np.asarray(old, float), np.asarray(new, float)
    if first.shape != second.shape:
        return False
    with np.errstate(all="ignore"):
        is_near = np.abs(first - second) <= relative * np.minimum(np.abs(first), np.abs(second)) + absolute
    return bool((is_near | (first == second) | (np.isnan(first) & np.isnan(second))).all())


def read_alike(old: str, new: str, relative: float = 1e-9) -> bool:
    """Spaces do not count, nor how a number or a power is written."""
    texts = ["".join(text.split()).replace("**", "^") for text in (old, new)]
    numbers = [list(map(float, _NUMBER.findall(text))) for text in texts]
    return _NUMBER.split(texts[0]) == _NUMBER.split(texts[1]) and are_close(numbers[0], numbers[1], relative)
