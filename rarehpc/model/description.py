"""A problem in words, for a report."""

import inspect
import textwrap
from typing import Any

from rarehpc.connectors.connector import Connector
from rarehpc.inputs.description import describe_dependence, describe_inputs
from rarehpc.model.problem import Problem, inputs_of, shape_of

_LONGEST = 50_000  # characters


def describe_problem(problem: Problem) -> dict[str, Any]:
    g, system, inputs = problem.levels[-1].g, shape_of(problem).system, inputs_of(problem)
    return {
        "inputs": describe_inputs(inputs),
        "dependence": describe_dependence(inputs),
        "limit_state": _text_of(g)[:_LONGEST],
        "is_formula": isinstance(g, Connector) and not g.is_external,
        "is_external": isinstance(g, Connector) and g.is_external,
        "system": None if system is None else system.rule,
    }


def _text_of(g: Any) -> str:
    if isinstance(g, Connector):
        return "\n\n".join(part if isinstance(part, str) else _source(part) for part in g.outline())
    return _source(g)


def _source(function: Any) -> str:
    try:
        return textwrap.dedent(inspect.getsource(function)).strip()
    except (OSError, TypeError):
        return f"{getattr(function, '__qualname__', type(function).__name__)}, whose source is not available"
