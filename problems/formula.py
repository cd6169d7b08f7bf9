"""Your own limit state, written as a formula of named inputs in the job file.

An input is a number, or a table with `distribution` and what `rarehpc.distribution` takes.
"""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

import rarehpc as rh


def in_one_spelling(inputs: dict[str, Any]) -> dict[str, Any]:
    """So that 5 and 5.0, "Gumbel" and "gumbel", or keys in another order, are the same case of a study."""

    def spelled(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: spelled(value[key]) for key in sorted(value)}
        return value.strip().lower() if isinstance(value, str) else float(value) if type(value) is int else value

    return {name: spelled(given) for name, given in inputs.items()}


def problem(
    formula: Annotated[str, AfterValidator(lambda text: str(rh.Formula(text)))],
    inputs: Annotated[dict[str, Any], AfterValidator(in_one_spelling)],
    correlation: list[list[float]] | dict[str, Any] | None = None,
    on_nan: Literal["raise", "fail", "safe"] = "raise",
    reference: Annotated[float, Field(ge=0, le=1)] | None = None,
) -> rh.Problem:
    return rh.Problem(
        rh.Formula(formula),
        inputs={name: as_input(name, given) for name, given in inputs.items()},
        correlation=correlation,
        on_nan=on_nan,
        reference=reference,
    )


def as_input(name: str, given: Any) -> Any:
    if isinstance(given, float):
        return given
    if not (isinstance(given, dict) and "distribution" in given):
        raise rh.InputError(
            f"inputs.{name} = {given!r} is not allowed. Use a number, or a table such as "
            '{ distribution = "normal", mean = 5, std = 0.5 }.'
        )
    parameters = dict(given)
    try:
        return rh.distribution(parameters.pop("distribution"), **parameters)
    except rh.InputError as error:
        raise rh.InputError(f"inputs.{name}: {error}") from None
