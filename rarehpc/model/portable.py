"""A problem that can be sent to workers."""

import uuid
from functools import cached_property
from pathlib import Path

import cloudpickle
import numpy as np

from rarehpc.errors import InputError, describe
from rarehpc.model.loading import Origin, Recipe, origin_of
from rarehpc.model.problem import Problem, shape_of
from rarehpc.model.sources import digest_of, file_digest
from rarehpc.validation import Settings

NO_FILE = "function"  # in a store, the name of a problem that has no file
_OUTLINED_VALUES = 500


class Model:
    """A problem on the client, and the form in which it travels."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.shape, self.token = problem, shape_of(problem), uuid.uuid4().hex

    @property
    def has_file(self) -> bool:
        return origin_of(self.problem) is not None

    @cached_property
    def origin(self) -> Origin:
        """Where it has no file, an outline of all but g stands for the file's text."""
        if origin := origin_of(self.problem):
            return origin
        recipe = Recipe(NO_FILE, Path(), self._outline().encode(), {}, {})
        return Origin(recipe, Settings(), digest_of(*map(file_digest, self.problem.files)))

    def _outline(self) -> str:
        problem, shape = self.problem, self.shape
        # Three points, since two distributions can agree in one or two.
        values = problem.to_physical(np.sin(np.arange(1.0, 3 * shape.dim + 1)).reshape(3, -1))
        columns = np.unique(np.linspace(0, values.shape[1] - 1, _OUTLINED_VALUES).astype(int))
        lines = [f"dimensions {shape.dims}, system {shape.system and shape.system.rule}; the inputs at three points:"]
        lines += ["{} {:.6g} {:.6g} {:.6g}".format(problem.input_names[index], *values[:, index]) for index in columns]
        return "\n".join(lines)

    @cached_property
    def pickled(self) -> bytes:
        origin = origin_of(self.problem)
        try:
            return bytes(cloudpickle.dumps(origin.recipe if origin else self.problem))
        except Exception as error:
            raise InputError(
                f"The problem cannot be sent to workers ({describe(error)}). Define it in a file and use "
                "rarehpc.load_problem: each worker then builds its own."
            ) from error
