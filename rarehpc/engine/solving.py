"""Solves that are to be kept: with their inputs, components, outputs, seconds and errors."""

import time
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from rarehpc.arrays import Floats
from rarehpc.connectors.breakdown_reasons import collecting_reasons
from rarehpc.errors import ModelError
from rarehpc.estimators.answers import answer, answer_from
from rarehpc.estimators.protocol import Request
from rarehpc.model.attempts import Attempt
from rarehpc.model.columns import InputColumns
from rarehpc.model.outputs import Outputs, stack_outputs
from rarehpc.model.problem import Problem, attempt, shape_of, solve
from rarehpc.model.system import stack_components

_NO_NUMBER = "g gave no finite number."


@dataclass(frozen=True)
class Solved:
    answers: Floats  # a row of components or of derivatives for each point; NaN where the solve failed
    inputs: Floats
    seconds: Floats
    errors: dict[int, str]  # by row
    is_fatal: NDArray[np.bool_]  # whether the row's error ends the run
    outputs: Outputs = field(default_factory=dict)  # all that the solver gave

    def __len__(self) -> int:
        return len(self.answers)

    def __getitem__(self, rows: slice) -> "Solved":
        errors = {row - rows.start: text for row, text in self.errors.items() if rows.start <= row < rows.stop}
        outputs = {name: values[rows] for name, values in self.outputs.items()}
        return Solved(self.answers[rows], self.inputs[rows], self.seconds[rows], errors, self.is_fatal[rows], outputs)

    @property
    def fatal_error(self) -> ModelError | None:
        return ModelError(self.errors[int(self.is_fatal.argmax())]) if self.is_fatal.any() else None


def solve_to_keep(problem: Problem, request: Request) -> Solved:
    shape = shape_of(problem)
    points = request.points[:, : shape.dims[request.level]]
    singles = (replace(request, points=point[None]) for point in request.points)
    # These solve one point at a time anyway, so each can have its own time and error. A plain g may be too quick.
    if shape.is_external or (shape.solves_singly and shape.limits is not None):
        parts = [_solve(problem, single) for single in singles]
    else:
        parts = [_solve(problem, request)]
        is_spoilt = parts[0].errors and not _is_attempt(request) and np.isnan(parts[0].answers).all()
        if is_spoilt and len(points) > 1:  # by one point, perhaps
            error, parts = parts[0].fatal_error, [_solve(problem, single) for single in singles]
            if error and not any(part.fatal_error for part in parts):
                raise error
    stack = np.concatenate if request.gradient else stack_components
    return Solved(
        answers=stack([part.answers for part in parts]),
        inputs=np.empty((len(points), 0)) if request.gradient else _physical(problem, points, request.level),
        seconds=np.concatenate([part.seconds for part in parts]),
        errors={place + row: text for place, part in enumerate(parts) for row, text in part.errors.items()},
        is_fatal=np.concatenate([part.is_fatal for part in parts]),
        outputs=stack_outputs([part.outputs for part in parts], list(map(len, parts))),
    )


def as_asked(answers: Floats, outputs: Outputs, request: Request, problem: Problem) -> Floats:
    return answers if request.gradient else answer_from(problem, request, Attempt(answers, outputs=outputs))


def _is_attempt(request: Request) -> bool:
    """Whether the model's own attempt answers it, which raises only if the model is broken."""
    return request.tolerant and not request.gradient


def _solve(problem: Problem, request: Request) -> Solved:
    strict = replace(request, tolerant=False, components=not request.gradient)
    count, start = len(request.points), time.perf_counter()
    reasons: dict[int, str] = {}
    outputs: Outputs = {}
    is_fatal = False
    with collecting_reasons() as told, np.errstate(all="ignore" if request.tolerant and request.gradient else None):
        try:
            if request.gradient:
                answers = answer(problem, strict)
            else:
                tried = (attempt if request.tolerant else solve)(problem, request.points, request.level)
                answers, reasons, outputs = tried.components, tried.errors, tried.outputs
        except ModelError as error:
            answers, reasons = np.full(strict.answer_shape, np.nan), dict.fromkeys(range(count), str(error))
            is_fatal = not (request.tolerant and request.gradient)
    seconds = np.full(count, (time.perf_counter() - start) / count)
    failed = np.flatnonzero(~np.isfinite(answers).all(axis=1)).tolist()
    if len(told) == len(failed):  # one for each, in their order
        reasons = dict(zip(failed, told, strict=True)) | reasons
    errors = {row: reasons.get(row, told[-1] if told else _NO_NUMBER) for row in failed}
    return Solved(answers, np.empty((count, 0)), seconds, errors, np.full(count, is_fatal), outputs)


def _physical(problem: Problem, points: Floats, level: int) -> Floats:
    with np.errstate(all="ignore"):  # the model has seen these points, and has had its say
        return InputColumns(problem).physical(points, level)
