"""Where known solves lie in the range of the quantity that a curve or a search varies."""

from dataclasses import dataclass

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.estimators.questions.options import Question
from rarehpc.inputs.variation import VariedInputs
from rarehpc.job.tables.sheet import Sheet
from rarehpc.model.problem import Problem, inputs_of
from rarehpc.model.varying import fixed_at, varied
from rarehpc.store.solves import column_of

SAME_CONSTANT = 1e-5  # relative; a spreadsheet may have rounded it
_OWN_COLUMNS = {"repetition", "level", "seconds"}  # by which a table of kept solves is recognised


@dataclass(frozen=True)
class Positions:
    """The arrays have an entry for each row of the table."""

    question: Question
    problem: Problem  # the varied one
    values: Floats
    positions: Floats  # NaN outside the range
    is_other_model: np.ndarray  # than the plain problem
    levels: Indices  # of the plain problem
    changes_distributions: bool

    def problem_at(self, position: float) -> Problem:
        return fixed_at(self.problem, position)


def positions_of(sheet: Sheet, plain: Problem, question: Question, levels: Indices, reaches_solver: bool) -> Positions:
    """A row that gives no value of the quantity has the problem's own."""
    variation, finest = question.variation, len(plain.levels) - 1
    assert variation is not None
    problem = varied(plain, variation)
    inputs = inputs_of(problem)
    assert isinstance(inputs, VariedInputs)
    own, is_constant = inputs.own_value, variation.over in inputs.columns and reaches_solver

    given = sheet.columns.get(column_of(variation.over), np.full(len(levels), own))
    values = np.where(np.isnan(given), own, given)
    for exact in *question.span, own:
        values[np.isclose(given, exact, rtol=SAME_CONSTANT, atol=0)] = exact
    if _OWN_COLUMNS.issubset(sheet.header) and not levels.any() and np.any(values != own):
        levels = np.full(len(levels), finest)  # a question has only that level, and its store numbers it 0

    # The solver sees no mean or deviation, so a solve at any value of it holds at the nearest end of the range too.
    nearest = np.clip(values, variation.low, variation.high)
    positions = np.array([variation.position(value) for value in nearest.tolist()])
    is_other_model = is_constant & (levels == finest) & (values != own)
    if is_constant:
        positions[(levels == finest) & ~np.isclose(values, nearest, rtol=SAME_CONSTANT, atol=0)] = np.nan
    return Positions(question, problem, values, positions, is_other_model, levels, inputs.changes_distributions)
