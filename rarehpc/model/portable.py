"""A problem that can be sent to workers."""

import pickle
import uuid
from functools import cached_property
from pathlib import Path

import cloudpickle
import numpy as np

from rarehpc.errors import InputError, describe
from rarehpc.inputs.variation import Variation, VariedInputs
from rarehpc.model.loading import Origin, Recipe, build, origin_of
from rarehpc.model.problem import Problem, inputs_of, shape_of, solvers_of
from rarehpc.model.sources import digest_of, file_digest
from rarehpc.model.varying import varied
from rarehpc.validation import Settings

NO_FILE = "function"  # in a store, the name of a problem that has no file
_OUTLINED_VALUES = 500


class Model:
    """A problem on the client, and the form in which it travels. `plain` is the user's, without the variation."""

    def __init__(self, problem: Problem, variation: Variation | None = None) -> None:
        self.plain, self.variation = problem, variation
        self.problem = problem if variation is None else varied(problem, variation)
        self.shape, self.token = shape_of(self.problem), uuid.uuid4().hex
        self._varied: dict[Variation | None, Model] = {variation: self}

    def with_variation(self, variation: Variation | None) -> "Model":
        """The same object each time, so that workers build it once."""
        if variation not in self._varied:
            self._varied[variation] = Model(self.plain, variation)
        return self._varied[variation]

    @property
    def own_value(self) -> float:
        """Of what is varied, in the plain problem."""
        inputs = inputs_of(self.problem)
        assert isinstance(inputs, VariedInputs)
        return inputs.own_value

    @property
    def has_solver(self) -> bool:
        """One that gives named outputs, for limits."""
        return self.shape.limits is not None and solvers_of(self.plain)[-1] is not None

    @property
    def has_file(self) -> bool:
        return origin_of(self.plain) is not None

    @cached_property
    def origin(self) -> Origin:
        """Where it has no file, an outline of all but g stands for the file's text."""
        if origin := origin_of(self.plain):
            return origin
        recipe = Recipe(NO_FILE, Path(), self._outline().encode(), {}, {})
        return Origin(recipe, Settings(), digest_of(*map(file_digest, self.problem.files)))

    def _outline(self) -> str:
        problem, shape = self.plain, shape_of(self.plain)
        # Three points, since two distributions can agree in one or two.
        values = problem.to_physical(np.sin(np.arange(1.0, 3 * shape.dim + 1)).reshape(3, -1))
        columns = np.unique(np.linspace(0, values.shape[1] - 1, _OUTLINED_VALUES).astype(int))
        lines = [f"dimensions {shape.dims}, system {shape.system and shape.system.rule}; the inputs at three points:"]
        lines += ["{} {:.6g} {:.6g} {:.6g}".format(problem.input_names[index], *values[:, index]) for index in columns]
        return "\n".join(lines)

    @cached_property
    def pickled(self) -> bytes:
        origin = origin_of(self.plain)
        try:
            return bytes(cloudpickle.dumps((origin.recipe if origin else self.plain, self.variation)))
        except Exception as error:
            raise InputError(
                f"The problem cannot be sent to workers ({describe(error)}). Define it in a file and use "
                "rarehpc.load_problem: each worker then builds its own."
            ) from error


def unpickled(pickled: bytes) -> Problem:
    source, variation = pickle.loads(pickled)
    problem = build(source) if isinstance(source, Recipe) else source
    return problem if variation is None else varied(problem, variation)
