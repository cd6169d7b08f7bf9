"""A surrogate of all the components of a long series system: their tangent planes, and what the past adds to those.

Where the components are the steps of a motion, the departure from the planes follows the same law at every step, so
each solve gives hundreds of examples of it. The law is a polynomial in the last few steps, with the planes' response
as its input (a NARX model; Billings, "Nonlinear System Identification"). The inputs may drive the motion in any way.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rarehpc.arrays import Floats, Indices
from rarehpc.estimators.importance.tangent_planes import TangentPlanes


@dataclass(frozen=True)
class HistorySettings:
    lags: int = 6  # steps that the law looks back on
    most_responses: int = 8  # histories side by side, such as the storeys of a building
    fewest_steps: int = 24
    ridge: float = 1e-6  # the terms nearly repeat each other, and a law that fits their differences is unstable
    reach: float = 3.0  # times a component's margin at the origin, at which a law that runs away is stopped


HISTORY = HistorySettings()


@dataclass(frozen=True)
class _Law:
    """`layout` has the components' numbers, in a row for each step and a column for each response."""

    layout: Indices
    coefficients: Floats  # by lag and response, and then by term
    bounds: Floats  # of each response at each step

    @classmethod
    def fit(cls, layout: Indices, bounds: Floats, linear: Floats, actual: Floats, settings: HistorySettings) -> "_Law":
        """Least squares, one step ahead. The responses have a row for each component and a column for each solve."""
        lags, responses = settings.lags, layout.shape[1]
        at_rest = ((lags + 1, 0), (0, 0), (0, 0))
        departures, actual = np.pad((actual - linear)[layout], at_rest), np.pad(actual[layout], at_rest)
        terms = _terms(departures[1:-1], actual[1:-1], actual[:-2])  # by term, step, response and solve
        past = sliding_window_view(terms, lags, axis=1)[..., ::-1].transpose(4, 0, 2, 1, 3)
        past = past.reshape(lags * len(terms) * responses, -1)
        wanted = departures[lags + 1 :].swapaxes(0, 1).reshape(responses, -1)
        gram = past @ past.T
        gram += np.diag(settings.ridge * np.diag(gram) + 1e-300)
        coefficients = np.linalg.solve(gram, past @ wanted.T).reshape(lags, -1, responses).swapaxes(1, 2)
        return cls(layout, coefficients.reshape(lags * responses, -1), bounds[layout])

    def responses(self, linear: Floats) -> Floats:
        (steps, responses), count = self.layout.shape, linear.shape[1]
        lags = len(self.coefficients) // responses
        departures, before = np.zeros((steps + lags, responses, count)), np.zeros((responses, count))
        predicted = np.empty(linear.shape)
        for step, (rows, bound) in enumerate(zip(self.layout, self.bounds, strict=True)):
            now = predicted[rows] = np.clip(linear[rows] + departures[step], -bound, bound)
            terms = _terms(now - linear[rows], now, before).reshape(-1, count)
            departures[step + 1 : step + 1 + lags] += (self.coefficients @ terms).reshape(lags, responses, count)
            before = now
        return predicted


def _terms(departure: Floats, response: Floats, before: Floats) -> Floats:
    """The departure, and the powers up to the third of the response and its rate."""
    rate = response - before
    squares = [response * response, response * rate, rate * rate]
    cubes = [square * response for square in squares] + [squares[-1] * rate]
    return np.array([departure, response, *squares, *cubes])


class HistoryModel:
    """Of the layouts that the components could have, and no law at all, it takes what predicts unseen solves best."""

    def __init__(
        self, planes: TangentPlanes, points: Floats, components: Floats, settings: HistorySettings = HISTORY
    ) -> None:
        self._planes = planes
        is_solved = np.all(np.isfinite(components) | ~np.isfinite(planes.values), axis=1)
        linear, actual = planes.slopes @ points[is_solved].T, planes.responses(points, components)[:, is_solved]
        bounds = settings.reach * np.abs(planes.values[:, None])
        seen, unseen = np.s_[:, 0::2], np.s_[:, 1::2]
        layouts = _layouts(len(linear), settings) if is_solved.sum() > 1 else []
        laws = [_Law.fit(layout, bounds, linear[seen], actual[seen], settings) for layout in layouts]
        candidates: list[Callable[[Floats], Floats]] = [lambda linear: linear, *(law.responses for law in laws)]
        self._responses = min(candidates, key=lambda law: np.abs(law(linear[unseen]) - actual[unseen]).sum())

    def components(self, points: Floats) -> Floats:
        return self._planes.components(self._responses(self._planes.slopes @ points.T))


def _layouts(count: int, settings: HistorySettings) -> list[Indices]:
    """One history, or several of equal length: step by step, or one after the other."""
    numbers = np.arange(count)
    layouts = [numbers[:, None]]
    for responses in range(2, min(settings.most_responses, count // settings.fewest_steps) + 1):
        if count % responses == 0:
            layouts += [numbers.reshape(-1, responses), numbers.reshape(responses, -1).T]
    return layouts
