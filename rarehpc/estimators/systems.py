"""FORM and SORM on a declared system: a design point for each component, and the system of their planes."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy.special import ndtri

from rarehpc.arrays import Floats
from rarehpc.estimators.protocol import Asking, Estimate, Estimation, Request, Trace, relay
from rarehpc.model.problem import Shape
from rarehpc.sampling.planes import nearest_corner, system_probability

OfComponent = Callable[[Shape, Trace], Asking[tuple[Estimate, Floats | None]]]  # with the unit normal towards failure
_MOST_CUT_SETS = 1000
_CACHED_NUMBERS = 2**22
_FAR = 30.0  # stands for the distance of a component that never fails
_MINOR_SHARE = 0.01
_DOUBTFUL_ERROR = 0.05
_DOUBTFUL_CHANGE = 0.2  # of log P, roughly, that a bent surface may cause at a corner


def combine_components(of_component: OfComponent, shape: Shape, trace: Trace) -> Estimation:
    assert shape.system is not None
    solves = _SharedSolves(shape.finest)
    at_origin = (yield from solves.components(Request(np.zeros((1, shape.dim)), shape.finest)))[0]
    count = len(at_origin)
    cut_sets = list(islice(shape.system.cut_sets(count), _MOST_CUT_SETS + count + 1))
    if len(cut_sets) > _MOST_CUT_SETS + count:
        trace.warn(f"The system has more than {_MOST_CUT_SETS:,} cut sets, too many to combine planes. Use auto.")
        return Estimate(math.nan, status="stalled")

    # A given gradient is that of the deciding component alone.
    has_gradient = shape.has_gradient if count == 1 and shape.limits else (False,) * len(shape.dims)
    single = replace(shape, system=None, has_gradient=has_gradient)
    normals, distances = np.eye(1, shape.dim).repeat(count, axis=0), np.where(at_origin > 0, _FAR, -_FAR)
    traces, statuses = {number: Trace() for number in sorted({*np.concatenate(cut_sets).tolist()})}, {}
    modes = [Estimate(math.nan)] * count
    for number, own in traces.items():
        found, normal = yield from solves.of_one(number, of_component(single, own))
        statuses[number] = found.status if found.probability >= 0 else "stalled"
        if normal is not None and found.probability >= 0:
            modes[number] = found
            normals[number], distances[number] = normal, np.clip(-ndtri(found.probability), -_FAR, _FAR)
        trace.step("component", component=number, beta=distances[number], alpha=normals[number])
    if all(status == "stalled" for status in statuses.values()):
        for warning in next(iter(traces.values())).warnings:
            trace.warn(warning)
        return Estimate(math.nan, status="stalled")

    probability, error, shares = system_probability(normals, distances, cut_sets)
    weighty = {
        member
        for cut, share in zip(cut_sets, shares, strict=True)
        if share >= _MINOR_SHARE * probability
        for member in cut
    }
    for number, own in traces.items():
        if statuses[number] == "stalled":
            taken = "never" if at_origin[number] > 0 else "always"
            trace.warn(f"{_named(shape, number)} gave no estimate, and is taken to {taken} fail. Check that with auto.")
        for warning in own.warnings if number in weighty else []:
            trace.warn(f"{_named(shape, number)}: {warning}")
    if error > _DOUBTFUL_ERROR * probability or not probability > 0:
        trace.warn("The planes of the components hardly overlap, so their joint probability is rough. Use auto.")
    leading = [member for member in cut_sets[int(shares.argmax())] if abs(distances[member]) < _FAR]
    corner = nearest_corner(normals[leading], distances[leading]) if leading else np.zeros(shape.dim)
    trace.so_far = Estimate(probability, design_point=corner, modes=tuple(modes))
    if len(leading) > 1 and corner.any():
        yield from _check_corner(corner, leading, solves, shape, trace)
    return replace(trace.so_far, status="unconverged" if "unconverged" in statuses.values() else "converged")


def _named(shape: Shape, *numbers: int) -> str:
    kind = "Component" if shape.limits is None else "Limit"
    names = [str(number) if shape.limits is None else shape.limits.names[number] for number in numbers]
    return f"{kind}{'s' * (len(names) > 1)} {', '.join(names)}"


def _check_corner(
    corner: Floats, members: list[int], solves: "_SharedSolves", shape: Shape, trace: Trace
) -> Asking[None]:
    """Planes meet far from where they touch their surfaces. The real cut set must begin there too."""
    shift = _DOUBTFUL_CHANGE / max(float(corner @ corner), 1)
    points = np.outer([1 - shift, 1 + shift], corner)
    before, beyond = (yield from solves.components(Request(points, solves.level)))[:, members].max(axis=1)
    if not beyond <= 0 < before:
        trace.warn(
            f"{_named(shape, *members)} do not fail together where their planes meet, since their "
            "surfaces bend. The estimate may be far off. Use auto."
        )


class _SharedSolves:
    """One solve gives all components, and their searches begin with the same points."""

    def __init__(self, level: int) -> None:
        self.level = level
        self._answers: dict[int, Floats] = {}
        self._room = _CACHED_NUMBERS

    def components(self, request: Request) -> Asking[Floats]:
        key = hash(request.points.tobytes())
        if key in self._answers or not len(request.points):
            return self._answers.get(key, np.empty((0, 1)))
        rows = yield replace(request, components=True)
        if rows.size <= self._room:
            self._answers[key] = rows
            self._room -= rows.size
        return rows

    def of_one(
        self, number: int, asking: Asking[tuple[Estimate, Floats | None]]
    ) -> Asking[tuple[Estimate, Floats | None]]:
        def answer(request: Request) -> Asking[Floats]:
            if request.gradient:
                return (yield request)
            rows = yield from self.components(request)
            return rows[:, number if rows.shape[1] > 1 else 0]

        return relay(asking, answer)
