"""A problem in words, for a report."""

import inspect
import reprlib
import textwrap
from functools import partial
from typing import Any

from rarehpc.connectors.connector import Connector
from rarehpc.connectors.formula import Formula
from rarehpc.connectors.solver import NoSolver
from rarehpc.inputs.description import describe_dependence, describe_inputs
from rarehpc.model.problem import Problem, inputs_of, limits_of, shape_of

_LONGEST = 50_000  # characters


def describe_problem(problem: Problem) -> dict[str, Any]:
    g, system, inputs = problem.levels[-1].g, shape_of(problem).system, inputs_of(problem)
    return {
        "inputs": describe_inputs(inputs),
        "dependence": describe_dependence(inputs),
        "limit_state": (_text_with_limits(problem) if problem.limits else _text_of(g))[:_LONGEST],
        "is_formula": isinstance(g, Formula | NoSolver),
        "is_external": isinstance(g, Connector) and g.is_external,
        "system": None if system is None else system.rule,
        "limits": list(problem.limits),
        "units": problem.units,
    }


def _text_with_limits(problem: Problem) -> str:
    """The limits come first, since a long deck is cut off."""
    lines = [
        f"{name}: {' '.join(limit.split()) if isinstance(limit, str) else _source(limit)}"
        for name, limit in problem.limits.items()
    ]
    parts = ["\n".join(["The limits, each of which fails where it is <= 0:", *lines])]
    if problem.units:
        parts.append(f"Units: {', '.join(f'{name} in {unit}' for name, unit in problem.units.items())}.")
    if (limits := limits_of(problem)) and limits.solver_inputs:
        parts += [f"The solver takes {', '.join(limits.solver_inputs)}.", _text_of(problem.levels[-1].g)]
    return "\n\n".join(parts)


def _text_of(g: Any) -> str:
    if isinstance(g, Connector):
        return "\n\n".join(part if isinstance(part, str) else _source(part) for part in g.outline())
    return _source(g)


def _source(function: Any) -> str:
    if isinstance(function, partial):
        given = [*map(reprlib.repr, function.args), *(f"{k}={reprlib.repr(v)}" for k, v in function.keywords.items())]
        return f"{_source(function.func)}\n\nwith {', '.join(given)}"
    try:
        return textwrap.dedent(inspect.getsource(function)).strip()
    except (OSError, TypeError):
        return f"{getattr(function, '__qualname__', type(function).__name__)}, whose source is not available"
