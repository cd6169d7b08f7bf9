"""A user's own method, held to the protocol, so that a mistake is named where it is made."""

import inspect
from collections.abc import Generator
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from rarehpc.arrays import Floats
from rarehpc.errors import InputError
from rarehpc.estimators.protocol import Asking, Estimate, Estimation, Request, Trace, relay
from rarehpc.model.problem import Shape

_ASK = "g = yield Request(points, shape.finest)"
_MAKE = "Make one with binomial(failures, samples), from_weights(points, log_weights) or Estimate(probability)."


class _MistakeError(Exception):
    pass


def checked(name: str, started: Any, shape: Shape, trace: Trace) -> Estimation:
    """`started` is what the method's function has returned."""

    def answer(request: Any) -> Asking[Floats]:
        _check_estimate(trace.so_far, "trace.so_far is", shape)
        return (yield _checked_request(request, shape))

    try:
        if not isinstance(started, Generator):
            raise _MistakeError(f"it is not a generator: it returned {_kind(started)}. Ask for values with `{_ASK}`.")
        estimate = yield from relay(started, answer)
        _check_estimate(estimate, "it returned", shape)
    except _MistakeError as mistake:
        raise InputError(f"method {name}: {mistake}{_place(started)}") from None
    return estimate


def _checked_request(request: Any, shape: Shape) -> Request:
    if not isinstance(request, Request):
        raise _MistakeError(
            f"it yielded {_kind(request)}, not a Request. Write `{_ASK}`, and `yield from` before a generator."
        )
    level, count = request.level, len(shape.dims)
    if not (isinstance(level, Integral) and -count <= level < count):
        levels = "only the level 0" if count == 1 else f"the levels 0 to {count - 1}"
        raise _MistakeError(f"it asked for level {level!r}, but the problem has {levels}. shape.finest is the last.")
    level = int(level) % count
    try:
        points = np.asarray(request.points, dtype=float)
    except (TypeError, ValueError):
        raise _MistakeError(f"its points are {_kind(request.points)}. Give an array with a row for each.") from None
    if points.ndim != 2 or not shape.dims[level] <= points.shape[1] <= shape.dim:
        raise _MistakeError(
            f"it asked for points of shape {points.shape}, but level {level} needs (n, {shape.dims[level]}). "
            "Give a row for each point, also for a single one."
        )
    if np.isnan(points).any():
        raise _MistakeError("it asked for a point that holds NaN. Check how it computes its points.")
    if request.gradient and not shape.has_gradient[level]:
        raise _MistakeError(
            f"it asked for a gradient, and level {level} has none. Use differences where shape.has_gradient is false."
        )
    return replace(request, points=points, level=level)


def _check_estimate(estimate: Any, where: str, shape: Shape) -> None:
    if not isinstance(estimate, Estimate):
        raise _MistakeError(f"{where} {_kind(estimate)}, not an Estimate. {_MAKE}")
    try:
        low, high = estimate.interval
        are_numbers = np.array([estimate.probability, estimate.cov, low, high]).dtype.kind in "fiu"
    except (TypeError, ValueError):
        are_numbers = False
    if not (are_numbers and isinstance(estimate.status, str)):
        raise _MistakeError(
            f"{where} an Estimate with a field of the wrong kind. Its probability and cov must be numbers, its "
            "interval a pair of them, and its status a text."
        )
    if estimate.failures is not None and estimate.log_weights is not None:
        found = np.shape(estimate.failures), np.shape(estimate.log_weights)
        if len(found[1]) != 1 or found[0] != (*found[1], shape.dim):
            raise _MistakeError(
                f"{where} failures of shape {found[0]} with log_weights of shape {found[1]}. They need the shapes "
                f"(n, {shape.dim}) and (n,)."
            )


def _kind(thing: Any) -> str:
    return "None" if thing is None else f"a value of type {type(thing).__name__}"


def _place(started: Any) -> str:
    """Of the yield at which it waits."""
    while inspect.isgenerator(inner := getattr(started, "gi_yieldfrom", None)):
        started = inner
    frame = getattr(started, "gi_frame", None)
    return "" if frame is None else f" ({frame.f_code.co_filename}, line {frame.f_lineno})"
