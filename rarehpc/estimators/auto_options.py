"""The options of `auto`."""

import hashlib
import re
from typing import Annotated, Any, ClassVar

from pydantic import AfterValidator, Field, PlainSerializer, model_validator

from rarehpc.estimators.budget import Goal
from rarehpc.estimators.protocol import Samples
from rarehpc.model.problem import Shape


def _checked_regressor(given: Any) -> Any:
    if given is None:
        return None
    if isinstance(given, type) or not all(callable(getattr(given, name, None)) for name in ("fit", "predict")):
        raise ValueError("Use an object with fit(u, y) and predict(u, return_std=True), as in scikit-learn.")
    return given


def _name_of_regressor(regressor: Any) -> str | None:
    """Its class and a digest of its parameters, so that another one makes another case of a store."""
    if regressor is None:
        return None
    parameters = regressor.get_params() if hasattr(regressor, "get_params") else getattr(regressor, "__dict__", {})
    text = re.sub(r" at 0x\w+", "", repr(sorted(parameters.items())))
    return f"{type(regressor).__name__} {hashlib.sha256(text.encode()).hexdigest()[:8]}"


class AutoOptions(Goal):
    small_budget: ClassVar[int] = 20_000  # up to here, a user's solves are taken to cost more than a surrogate does

    samples: Samples = 400
    learn: bool | None = None
    batch: Annotated[int, Field(ge=1, le=10_000)] | None = None
    surrogate: Annotated[
        Any, AfterValidator(_checked_regressor), PlainSerializer(_name_of_regressor, when_used="json")
    ] = None

    @model_validator(mode="after")
    def _check(self) -> "AutoOptions":
        if self.surrogate is not None and self.learn is False:
            raise ValueError("a surrogate is of no use with learn = false. Leave out one of them.")
        return self

    def learns(self, shape: Shape) -> bool:
        """It depends on no timing, so that a seed repeats a run."""
        if self.learn is None:
            return self.max_calls <= self.small_budget or shape.is_external or self.surrogate is not None
        return self.learn
