"""Whole repetitions that run a user's own method or surrogate, in the form in which they go to workers."""

import pickle
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import cloudpickle
import numpy as np

from rarehpc.errors import InputError, RarehpcError, describe
from rarehpc.model.problem import Problem
from rarehpc.model.user_files import UserFile

if TYPE_CHECKING:
    from rarehpc.engine.tasks import Repeat

_FIX = 'Or set placement = "client" in [cluster], so that the workers only solve.'


@dataclass(frozen=True)
class ShippedRepeat:
    """It is unpickled only inside its task: the user's files must run first, and an error must come back."""

    case_key: str
    files: tuple[UserFile, ...] = field(compare=False)
    pickled: bytes = field(compare=False, repr=False)

    @classmethod
    def of(cls, work: "Repeat") -> "ShippedRepeat":
        try:
            return cls(work.case_key, work.method.files, cloudpickle.dumps(work))
        except Exception as error:
            raise InputError(
                f"method {work.method.name} cannot be sent to workers ({describe(error)}). Name the file that "
                f"defines it, or let a surrogate make what cannot be pickled in its fit. {_FIX}"
            ) from error

    def __call__(self, problem: Problem, numbers: np.ndarray) -> Any:
        try:
            for file in self.files:
                file.module()
            work = pickle.loads(self.pickled)
        except Exception as error:
            raise RarehpcError(
                f"A worker cannot load your method or surrogate: {describe(error)}\nWorkers need the same packages "
                f'as this process. Name your own file in the job, as "FILE.py:NAME", and keep it on a shared disk. '
                f"{_FIX}"
            ) from None
        return work(problem, numbers)
