"""The options of `auto`."""

from typing import Annotated

from pydantic import Field

from rarehpc.estimators.protocol import Fraction, Options, Samples
from rarehpc.model.problem import Shape

_SMALL_BUDGET = 20_000  # calls; up to here, a user's solves are taken to cost more than a regression does


class AutoOptions(Options):
    max_calls: Annotated[int, Field(ge=1)] = 2_000_000
    rel_error: Fraction = 0.05
    samples: Samples = 400
    learn: bool | None = None
    batch: Annotated[int, Field(ge=1, le=10_000)] | None = None

    def learns(self, shape: Shape) -> bool:
        """It depends on no timing, so that a seed repeats a run."""
        if self.learn is None:
            return self.max_calls <= _SMALL_BUDGET or shape.is_external
        return self.learn
