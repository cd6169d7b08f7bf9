"""A problem's *statement*: all that its probability depends on besides the solver.

That is the inputs and their dependence, formulas, limits, the system, the levels, and what a solve without a value
means. A store records it with each case, as plain data. The solver is known apart from it, by digests of
its code and files.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from rarehpc.connectors.formula import Formula
from rarehpc.inputs.inputs import NamedInputs
from rarehpc.model.fingerprint import fingerprint
from rarehpc.model.input_record import input_changes, part_changes, record_inputs, record_part, shortened
from rarehpc.model.problem import Problem, inputs_of, limits_of, shape_of
from rarehpc.model.rounding import read_alike

Statement = dict[str, Any]
MEANINGS = ("on_nan", "on_error")


@dataclass(frozen=True)
class Comparison:
    """Of a problem with what a store holds. To give solves without a value a meaning where they had none is no change:
    the error about such solves advises it."""

    changes: list[str]  # a sentence on each
    gains_a_meaning: bool = False
    doubt: str = ""  # what could not be compared


def statement_of(problem: Problem) -> Statement:
    system = shape_of(problem).system
    return {
        "inputs": record_inputs(inputs_of(problem)),
        "system": None if system is None else canonical_rule(system.rule),
        "levels": [_level(problem, number) for number in range(len(problem.levels))],
    } | (_of_limits(problem) if problem.limits else {})


def _of_limits(problem: Problem) -> Statement:
    limits = {name: _in_words(limit) for name, limit in problem.limits.items()}
    gradients = [level.gradient or getattr(level.g, "gradient", None) for level in problem.levels]
    return {
        "limits": limits,
        "units": problem.units,
        "gradients": [gradient and _in_words(gradient) for gradient in gradients],
        "solver_inputs": [solver_inputs_of(problem, level) for level in range(len(problem.levels))],
    }


def solver_inputs_of(problem: Problem, level: int) -> list[str]:
    limits = limits_of(problem, level)
    return [] if limits is None else sorted(limits.solver_inputs)


def _in_words(limit: Any) -> str:
    return " ".join(limit.split()) if isinstance(limit, str) else f"function {fingerprint({'it': limit}).digest[:8]}"


def canonical_rule(rule: Any) -> Any:
    if rule is None or isinstance(rule, str):
        return rule
    if isinstance(rule, tuple | list):
        return sorted(map(list, rule))
    return "series" if rule == 1 else int(rule)


def meanings_of(problem: Problem, name: str) -> set[str]:
    """The values of on_nan or on_error, over the levels."""
    return {evaluator.meanings[name] for evaluator in problem._evaluators}


def compare_statements(old: Statement, new: Statement) -> Comparison:
    if changes := _changes(old, new):
        return Comparison(changes)
    pairs = zip(old["levels"], new["levels"], strict=True)
    return Comparison([], any(before[name] != now[name] for before, now in pairs for name in MEANINGS))


def _changes(old: Statement, new: Statement) -> list[str]:
    changes = input_changes(old["inputs"], new["inputs"])
    if old["system"] != new["system"]:
        changes.append(setting_change("system", old["system"], new["system"]))
    limits = [" ".join(map(": ".join, one.get("limits", {}).items())) for one in (old, new)]
    if not read_alike(limits[0], limits[1]):
        changes.append(setting_change("limits", *limits))
    for name in "units", "gradients", "solver_inputs", "solvers":
        if old.get(name) != new.get(name):
            changes.append(setting_change(name, old.get(name), new.get(name)))
    if len(old["levels"]) != len(new["levels"]):
        return [*changes, setting_change("The number of levels", len(old["levels"]), len(new["levels"]))]
    dims = [[level["dim"] for level in one["levels"]] for one in (old, new)]
    if dims[0] != dims[1] and not changes:
        changes.append(setting_change("dim", *(one[0] if len(one) == 1 else one for one in dims)))
    has_same_inputs = not changes
    for number, (before, now) in enumerate(zip(old["levels"], new["levels"], strict=True)):
        changes += _level_changes(before, now)
        if has_same_inputs:
            changes += [f"On level {number}: {change}" for change in _replaced_changes(before, now, new["inputs"])]
    return list(dict.fromkeys(changes))


def setting_change(name: str, old: Any, new: Any) -> str:
    return f"{name} was {shortened(repr(old))}, and is now {shortened(repr(new))}."


def _level(problem: Problem, number: int) -> dict[str, Any]:
    g, evaluator, finest = problem.levels[number].g, problem._evaluators[number], inputs_of(problem)
    replaced = {}
    if isinstance(evaluator.inputs, NamedInputs) and isinstance(finest, NamedInputs):
        parts = evaluator.inputs.parts
        replaced = {name: record_part(part) for name, part in parts.items() if part is not finest.parts[name]}
    return {
        "dim": evaluator.dim,
        "formula": str(g) if isinstance(g, Formula) else None,
        **evaluator.meanings,
        "inputs": replaced,
    }


def _level_changes(old: dict[str, Any], new: dict[str, Any]) -> Iterator[str]:
    if not read_alike(old["formula"] or "", new["formula"] or ""):
        yield setting_change("The formula", old["formula"], new["formula"])
    for name in MEANINGS:
        if old[name] not in ("raise", new[name]):
            yield setting_change(name, old[name], new[name])


def _replaced_changes(old: dict[str, Any], new: dict[str, Any], finest: dict[str, Any]) -> list[str]:
    names = old["inputs"] | new["inputs"]
    before, now = ({name: level["inputs"].get(name, finest["parts"][name]) for name in names} for level in (old, new))
    return [change for _, change in part_changes(before, now)]
