"""A problem's inputs as the columns of a table of solves."""

from collections.abc import Collection
from functools import cached_property

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.inputs.inputs import StandardInputs
from rarehpc.inputs.variation import VariedInputs
from rarehpc.model.outputs import Outputs
from rarehpc.model.problem import Problem, limits_of

_NUMBERS_AT_ONCE = 2**22


class InputColumns:
    """A distribution or constant has its physical value. A field has its terms, which are far fewer than its values."""

    def __init__(self, problem: Problem) -> None:
        self._levels = [evaluator.inputs for evaluator in problem._evaluators]
        self._finest, self._dim = self._levels[-1], problem.dim

    @cached_property
    def scalars(self) -> dict[str, int]:
        """The inputs that are one number in physical units, each with its column in what g sees."""
        return self._scalars_of(-1)

    @cached_property
    def owners(self) -> list[str]:
        """For each column of u, the name of its distribution, or of its term of a field."""
        names: list[str] = []
        for name, scores in self._finest.scores(np.zeros((1, self._dim))).items():
            is_field = isinstance(self._finest.columns[name], slice)
            names += [f"{name}.term[{term}]" for term in range(scores.shape[1])] if is_field else [name]
        return names

    @cached_property
    def stored(self) -> list[str]:
        """The `scalars`, and then the mean or standard deviation that is varied, if one is."""
        over = self._finest.variation.over if isinstance(self._finest, VariedInputs) else None
        return [*self.scalars, over] if over and over not in self.scalars else list(self.scalars)

    @cached_property
    def variables(self) -> dict[str, int]:
        """The inputs that are standard normal variables themselves, each with its column in u."""
        return {name: index for index, name in enumerate(self.owners) if name not in self.scalars}

    @cached_property
    def constants(self) -> list[str]:
        random = set(self.owners)
        return [name for name in self.scalars if name not in random]

    def are_owned_by(self, names: Collection[str]) -> np.ndarray:
        """For each column of u, whether it belongs to one of these inputs."""
        counts = {name: scores.shape[1] for name, scores in self._finest.scores(np.zeros((1, self._dim))).items()}
        return np.repeat([name in names for name in counts], list(counts.values()))

    def physical(self, u: Floats, level: int) -> Floats:
        """The `stored` columns that a level sees at the rows of `u`."""
        inputs, columns = self._levels[level], list(self._scalars_of(level).values())
        if not columns:
            return np.empty((len(u), 0))
        rows = max(_NUMBERS_AT_ONCE // inputs.width, 1)
        values = np.concatenate([inputs.to_physical(u[row : row + rows])[:, columns] for row in range(0, len(u), rows)])
        if isinstance(inputs, VariedInputs) and len(self.stored) > len(columns):
            return np.column_stack([values, list(map(inputs.variation.value, u[:, -1]))])
        return values

    def _scalars_of(self, level: int) -> dict[str, int]:
        inputs = self._levels[level]
        if isinstance(inputs, StandardInputs):
            return {}
        return {name: column for name, column in inputs.columns.items() if not isinstance(column, slice)}


def margins_at(problem: Problem, u: Floats, level: int, outputs: Outputs) -> Floats:
    """A column for each limit, from outputs that are known. A row of physical inputs may be long, so few are held."""
    limits, inputs = limits_of(problem, level), problem._evaluators[level].inputs
    assert limits is not None
    size = max(_NUMBERS_AT_ONCE // inputs.width, 1)
    blocks = [np.empty((0, len(limits.names)))]
    for rows in (slice(start, start + size) for start in range(0, len(u), size)):
        blocks.append(limits.components(inputs.to_physical(u[rows]), {name: outputs[name][rows] for name in outputs}))
    return np.concatenate(blocks)
