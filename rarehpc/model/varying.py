"""A problem whose last variable sets one of its constants, means or standard deviations."""

import copy

from rarehpc.inputs.inputs import Inputs
from rarehpc.inputs.variation import Variation, VariedInputs
from rarehpc.model.problem import Problem, inputs_of


def varied(problem: Problem, variation: Variation) -> Problem:
    """It has only the finest level."""
    return _with_inputs(problem, VariedInputs(inputs_of(problem), variation))  # type: ignore[arg-type]


def fixed_at(problem: Problem, position: float) -> Problem:
    """A varied problem as a plain one again."""
    inputs = inputs_of(problem)
    assert isinstance(inputs, VariedInputs)
    return _with_inputs(problem, inputs.at(position))


def _with_inputs(problem: Problem, inputs: Inputs) -> Problem:
    changed, evaluator = copy.copy(problem), copy.copy(problem._evaluators[-1])
    evaluator.inputs, evaluator.dim = inputs, inputs.dim
    changed.levels, changed._evaluators, changed.reference = problem.levels[-1:], [evaluator], None
    return changed
