"""The options of `auto`."""

from typing import Annotated, Any, ClassVar

from pydantic import AfterValidator, Field, PlainSerializer, model_validator

from rarehpc.estimators.budget import Goal
from rarehpc.estimators.own_surrogate import own_surrogate
from rarehpc.estimators.protocol import Samples
from rarehpc.model.problem import Shape


class AutoOptions(Goal):
    small_budget: ClassVar[int] = 20_000  # up to here, a user's solves are taken to cost more than a surrogate does

    max_calls: Annotated[int, Field(ge=0)] = 2_000_000
    samples: Samples = 400
    learn: bool | None = None
    batch: Annotated[int, Field(ge=1, le=10_000)] | None = None
    surrogate: Annotated[
        Any, AfterValidator(own_surrogate), PlainSerializer(lambda own: own.label, when_used="json-unless-none")
    ] = None

    @model_validator(mode="after")
    def _check(self) -> "AutoOptions":
        if self.surrogate is not None and self.learn is False:
            raise ValueError("a surrogate is of no use with learn = false. Leave out one of them.")
        if self.max_calls == 0 and self.learn is False:
            raise ValueError("max_calls = 0 answers from a surrogate, so it needs learning. Leave out learn = false.")
        return self

    def learns(self, shape: Shape) -> bool:
        """It depends on no timing, so that a seed repeats a run."""
        if self.learn is None:
            return self.max_calls <= self.small_budget or shape.is_external or self.surrogate is not None
        return self.learn
