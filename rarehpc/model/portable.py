"""A problem that can be sent to workers."""

import uuid
from functools import cached_property

import cloudpickle

from rarehpc.errors import InputError, describe
from rarehpc.model.loading import origin_of
from rarehpc.model.problem import Problem, shape_of


class Model:
    """A problem on the client, and the form in which it travels."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.shape, self.token = problem, shape_of(problem), uuid.uuid4().hex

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
