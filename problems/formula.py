"""Your own model, written out in the job file: limits on a solver's outputs, or a formula of named inputs.

An input is a number, or a table with `distribution` and what `rarehpc.distribution` takes. `solver` is a table with
the arguments of an ExternalProgram or a Solver, and arrives here as one. Without `limits`, a system has a table of
formulas as `formula`. The cut sets in `system` are lists of names.
"""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

import rarehpc as rh


def in_one_spelling(inputs: dict[str, Any]) -> dict[str, Any]:
    """So that 5 and 5.0, "Gumbel" and "gumbel", or keys in another order, are the same case of a study."""

    def spelled(value: Any, key: str = "") -> Any:
        if isinstance(value, dict):
            return {key: spelled(value[key], key) for key in sorted(value)}
        if isinstance(value, str):
            return value.strip().lower() if key == "distribution" else str(rh.Formula(value))
        return float(value) if type(value) is int else value

    return {name: spelled(given) for name, given in inputs.items()}


def tidied(formula: str | dict[str, str]) -> str | dict[str, str]:
    if isinstance(formula, str):
        return str(rh.Formula(formula))
    return {name: str(rh.Formula(text)) for name, text in formula.items()}


def problem(
    *,
    formula: Annotated[str | dict[str, str], AfterValidator(tidied)] | None = None,
    limits: Annotated[dict[str, str], AfterValidator(tidied)] | None = None,
    solver: dict[str, Any] | None = None,
    units: dict[str, str] | None = None,
    inputs: Annotated[dict[str, Any], AfterValidator(in_one_spelling)],
    correlation: list[list[float]] | dict[str, Any] | None = None,
    on_nan: Literal["raise", "fail", "safe", "bound", "missing"] = "raise",
    reference: Annotated[float, Field(ge=0, le=1)] | None = None,
    rank_correlation: list[list[float]] | dict[str, Any] | None = None,
    copula: dict[str, Any] | None = None,
    system: Literal["series", "parallel"] | int | list[list[str | int]] | None = None,
) -> rh.Problem:
    if (formula is None) == (limits is None) or (solver is not None and limits is None):
        raise rh.InputError(
            'Give either limits, as in limits = { strength = "capacity - stress" }, with or without a solver; or a '
            "formula in the inputs alone."
        )
    if formula is not None and isinstance(formula, str) != (system is None):
        raise rh.InputError(
            'A system needs both: a table of formulas, as in formula = { a = "...", b = "..." }, and system = '
            '"series", "parallel", a number or cut sets such as [["a", "b"], ["c"]].'
        )
    g: Any = solver
    if formula is not None:
        g = rh.Formula(formula if isinstance(formula, str) else list(formula.values()))
        system = [by_number(cut, list(formula)) for cut in system] if isinstance(system, list) else system
    return rh.Problem(
        g,
        limits=limits,
        units=units,
        inputs={name: as_input(name, given) for name, given in inputs.items()},
        correlation=correlation,
        rank_correlation=rank_correlation,
        copula=copula,
        system=system,
        on_nan=on_nan,
        reference=reference,
    )


def by_number(cut_set: list[str | int], names: list[str]) -> list[str | int]:
    for member in cut_set:
        if member not in [*names, *range(len(names))]:
            raise rh.InputError(f"system: {member!r} is no component. Use one of {', '.join(names)}.")
    return [names.index(member) if isinstance(member, str) else member for member in cut_set]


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
