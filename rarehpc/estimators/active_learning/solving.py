"""Filling a training set: with the solves that a run starts from, and with new ones."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from rarehpc.arrays import Indices
from rarehpc.errors import InputError
from rarehpc.estimators.protocol import Asking, Request, Solves
from rarehpc.model.outputs import unpack
from rarehpc.model.problem import Shape
from rarehpc.surrogates.training_set import TrainingSet, combined

_FEWEST_KEPT = 5


def starting_set(shape: Shape, known: Iterable[Solves], paid: Iterable[Solves], centre: float = 0.0) -> TrainingSet:
    training = TrainingSet(shape)
    for solves in known:
        # A surrogate that cannot take all keeps the latest, so those nearest to failure go last.
        ordered = solves.chosen(np.argsort(-np.abs(combined(shape, solves.components) - centre), kind="stable"))
        training.take_in(ordered.points, ordered.level, ordered.components, ordered.outputs, is_paid=False)
    for solves in paid:
        training.take_in(solves.points, solves.level, solves.components, solves.outputs, is_paid=True)
    return training


def kept_solves(shape: Shape, known: Iterable[Solves], centre: float = 0.0) -> TrainingSet:
    """For an answer without a new solve."""
    training = starting_set(shape, known, (), centre)
    if training.known < _FEWEST_KEPT:
        raise InputError(
            f"max_calls=0 answers from earlier solves, but there are {training.known} that this question can use. Give "
            "the store of a run that has learnt this solver, or a table as `known`. Or solve, with max_calls=150."
        )
    return training


def solve(training: TrainingSet, rows: Indices, level: int, is_tolerant: bool = True) -> Asking[None]:
    """A tolerant solve without a value only teaches nothing. If such points matter, a correction meets them."""
    points, limits = training.points[rows, : training.shape.dims[level]], training.shape.limits
    request = Request(points, level, tolerant=is_tolerant, components=True)
    if limits is None or not limits.outputs:
        training.record(rows, level, (yield request), {})
        return
    components, packed = np.hsplit((yield replace(request, outputs=True)), [len(limits.names)])
    training.record(rows, level, components, unpack(packed, limits.outputs))


def differentiate(training: TrainingSet, rows: Indices, level: int) -> Asking[None]:
    points = training.points[rows, : training.shape.dims[level]]
    training.record_gradients((yield Request(points, level, gradient=True, tolerant=True)), level)
