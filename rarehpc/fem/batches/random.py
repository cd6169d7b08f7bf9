"""The Functions and Constants that differ between samples, and the rows of values that a user gives for them."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from rarehpc.arrays import Floats
from rarehpc.errors import InputError, ModelError
from rarehpc.fem.batches.affinity import name_of
from rarehpc.fem.forms import Forms

_EXAMPLE = "{conductivity: rows}, with a row of that Function's values for each sample"


def is_function(coefficient: Any) -> bool:
    return hasattr(coefficient, "function_space")


def values_of(coefficient: Any) -> Floats:
    """A flat view, which can be written to."""
    return coefficient.x.array if is_function(coefficient) else coefficient.value.reshape(-1)


def coefficients_in(form: Any) -> list[Any]:
    return [*form.coefficients(), *form.constants()]


def is_among(coefficient: Any, others: Sequence[Any]) -> bool:
    """UFL's own == builds an equation."""
    return any(coefficient is other for other in others)


def is_value_of(coefficient: Any, bcs: Sequence[Any]) -> bool:
    """`bc.g` is the C++ object up to DOLFINx 0.11, and its Python wrapper after that."""
    return any(bc.g is coefficient._cpp_object or bc.g is coefficient for bc in bcs)


def column_count(random: Sequence[Any]) -> int:
    """Of a map from the random values. Its last column is for the part that depends on none."""
    return sum(len(values_of(one)) for one in random) + 1


def boundary_map(forms: Forms, random: Sequence[Any]) -> Any:
    """To the solution's fixed values. Each is a copy of one value, which shows by the number that it is given."""
    ends = np.cumsum([len(values_of(one)) for one in random])
    with restoring(random):
        set_values(random, [0.0] * len(random))
        plain = forms.boundary_values()
        set_values(random, np.split(np.arange(1.0, ends[-1] + 1), ends[:-1]))
        numbers = np.rint(forms.boundary_values() - plain).astype(int)
    places = np.flatnonzero((plain != 0) | (numbers > 0))
    shares, sources = np.where(numbers > 0, 1, plain), np.where(numbers > 0, numbers - 1, ends[-1])
    return sparse.csr_array((shares[places], (places, sources[places])), shape=(len(plain), column_count(random)))


def check_random(random: Sequence[Any], forms: Sequence[Any], bcs: Sequence[Any]) -> None:
    if not random:
        raise InputError(f"No Function is given. Give {_EXAMPLE}.")
    for one in random:
        if not (hasattr(one, "_cpp_object") and (hasattr(one, "x") or hasattr(one, "value"))):
            raise InputError(f"A {type(one).__name__} is no Function or Constant of DOLFINx. Give {_EXAMPLE}.")
        if not (any(is_among(one, coefficients_in(form)) for form in forms) or is_value_of(one, bcs)):
            raise InputError(
                f"The solver does not depend on {name_of(one)}. Give the very object that a, L or bcs use."
            )


def checked_rows(samples: Mapping[Any, Any]) -> list[Floats]:
    rows = []
    for one, given in samples.items():
        block, size = np.asarray(given), len(values_of(one))
        if size == 1 and block.ndim == 1:
            block = block[:, None]
        if block.dtype.kind not in "fiub" or block.shape[1:] != (size,):
            raise InputError(
                f"The rows of {name_of(one)} have shape {block.shape} and type {block.dtype}. They must be real "
                f"numbers of shape (samples, {size})."
            )
        if block.size and not np.isfinite([block.min(), block.max()]).all():
            sample = np.isfinite(block).all(axis=1).argmin()
            raise ModelError(f"Sample {sample} of {name_of(one)} has a value that is not finite. Check its inputs.")
        rows.append(block)
    if len(counts := sorted(set(map(len, rows)))) > 1:
        raise InputError(
            f"One coefficient has {counts[0]} rows and another {counts[-1]}. Give each a row for each sample."
        )
    return rows


@contextlib.contextmanager
def restoring(random: Sequence[Any]) -> Iterator[None]:
    before = [values_of(one).copy() for one in random]
    try:
        yield
    finally:
        set_values(random, before)


def set_values(random: Sequence[Any], rows: Sequence[Floats | float]) -> None:
    for one, row in zip(random, rows, strict=True):
        values_of(one)[:] = row
