"""How much memory a method needs."""

import psutil

from rarehpc.errors import InputError
from rarehpc.estimators.methods import Method
from rarehpc.model.problem import Shape

SAMPLE_COPIES = 6  # that a method holds at once, roughly
_MATRIX_COPIES = 8


def check_fits(method: Method, shape: Shape) -> None:
    """Refuse now what would run out of memory later."""
    samples = 1 if method.name == "mc" else getattr(method.options, "samples", 1)
    needed, memory = 8 * SAMPLE_COPIES * samples * shape.dim, psutil.virtual_memory().total
    choices = dict(method.options)
    has_matrix = method.name in ("cbree", "sorm") or choices.get("covariance") == "adaptive"
    if (has_matrix or "gaussian" in choices.values()) and 8 * _MATRIX_COPIES * shape.dim**2 > memory:
        raise InputError(
            f"method {method.name}: these options need matrices of {shape.dim:,} x {shape.dim:,} inputs, which do "
            f"not fit in this machine's {memory / 2**30:.0f} GiB. Use sus, icered, or sis with its default kernel."
        )
    if needed > memory:
        raise InputError(
            f"method {method.name}: {samples:,} samples x {shape.dim:,} inputs need about {needed / 2**30:,.0f} GiB, "
            f"and this machine has {memory / 2**30:.0f} GiB. Use fewer samples, and more repetitions."
        )
