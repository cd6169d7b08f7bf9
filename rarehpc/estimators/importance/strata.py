"""Groups of the inputs' joint states, each as a problem of its own in which no state is rare."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from rarehpc.arrays import Floats, Indices
from rarehpc.inputs.steps import Steps
from rarehpc.model.problem import Shape

COMMON_SHARE = 0.02  # a state with this share of its group is met by any method's first samples
_MOST_STATES = 20_000
_COUNTED_MASS = 1e-9


class Stratum:
    """Rows of joint `states`, with the standard normal variables that are left within them.

    Where there are several rows, a first variable chooses among them. The variable of an input that has a single
    value in each row is dropped.
    """

    def __init__(self, shape: Shape, states: Indices, masses: Floats) -> None:
        self._whole, self._steps = shape, shape.steps
        self.states, self._masses, self.mass = states, masses, float(masses.sum())
        fixed = [
            variable
            for (variable, steps), column in zip(shape.steps.items(), states.T, strict=True)
            if steps.is_atom[column].all()
        ]
        self._kept = np.setdiff1d(np.arange(shape.dim), fixed)
        self._first = int(len(states) > 1)
        self.is_finite = not len(self._kept)  # one solve for each state tells all

    @property
    def shape(self) -> Shape:
        whole = self._whole
        dims = tuple(max(self._first + int(np.sum(self._kept < dim)), 1) for dim in whole.dims)
        physical = whole.to_physical
        assert physical is not None
        return replace(whole, dims=dims, steps={}, to_physical=lambda v: physical(self.to_whole(v)))

    @property
    def shares(self) -> Floats:
        return self._masses / self.mass

    def medians(self) -> Floats:
        """A point for each state, with all else at its median."""
        points = np.zeros((len(self.states), self.shape.dim))
        points[:, 0] = self._first * ndtri(np.cumsum(self.shares) - self.shares / 2)
        return points

    def in_order(self, order: Indices) -> "Stratum":
        return Stratum(self._whole, self.states[order], self._masses[order])

    def to_whole(self, v: Floats) -> Floats:
        """The points of the whole problem, with all its variables."""
        u = np.zeros((len(v), self._whole.dim))
        given = v[:, self._first : self._first + len(self._kept)]
        u[:, self._kept[: given.shape[1]]] = given
        states = self.states[np.searchsorted(np.cumsum(self.shares)[:-1], ndtr(v[:, 0]))]
        for (variable, steps), column in zip(self._steps.items(), states.T, strict=True):
            u[:, variable] = steps.inside(column, u[:, variable])
        return u

    def from_whole(self, u: Floats) -> tuple[np.ndarray, Floats]:
        """Which of the points lie in these states, and those as points of the stratum."""
        scores = np.zeros((len(u), self._whole.dim))
        scores[:, : u.shape[1]] = u
        matches = np.ones((len(u), len(self.states)), bool)
        for (variable, steps), column in zip(self._steps.items(), self.states.T, strict=True):
            state, scores[:, variable] = steps.locate(scores[:, variable])
            matches &= state[:, None] == column
        is_inside = matches.any(axis=1)
        v = self.medians()[matches.argmax(axis=1)]
        v[:, self._first : self._first + len(self._kept)] = scores[:, self._kept]
        return is_inside, v[is_inside]

    def pull_back(self, v: Floats, gradients: Floats) -> Floats:
        """Derivatives by the stratum's variables, from those by the whole problem's."""
        step = 1e-6
        shifted = v.copy()
        shifted[:, self._first :] += step
        slopes = (self.to_whole(shifted) - self.to_whole(v)) / step
        kept = self._kept[self._kept < gradients.shape[1]]
        pulled = np.zeros(v.shape)
        pulled[:, self._first : self._first + len(kept)] = gradients[:, kept] * slopes[:, kept]
        return pulled


def stratify(shape: Shape, most_alone: int) -> tuple[list[Stratum], float]:
    """From the likeliest down, and the probability of the states that are left out.

    With up to `most_alone` states, each is a stratum.
    """
    states, masses, left_out = _likeliest_states(shape.steps)
    is_few = np.sum(masses > _COUNTED_MASS) <= most_alone
    strata, start = [], 0
    while start < len(masses):
        following = masses[start : start + round(1 / COMMON_SHARE)]
        count = (
            1
            if is_few and masses[start] > _COUNTED_MASS
            else int(np.sum(following >= COMMON_SHARE * np.cumsum(following) * (1 - 1e-9)))
        )
        rows = np.arange(start, start + count)
        rows = rows[np.lexsort(states[rows].T)]
        strata.append(Stratum(shape, states[rows], masses[rows]))
        start += count
    return strata, left_out


def _likeliest_states(inputs: Mapping[int, Steps]) -> tuple[Indices, Floats, float]:
    states, masses, left_out = np.empty((1, 0), np.intp), np.ones(1), 0.0
    for steps in inputs.values():
        joint = np.outer(masses, steps.masses).ravel()
        order = np.argsort(-joint, kind="stable")
        kept = order[: min(_MOST_STATES, np.count_nonzero(joint))]
        left_out += float(joint[order[len(kept) :]].sum())
        earlier, own = np.divmod(kept, len(steps.masses))
        states, masses = np.column_stack([states[earlier], own]), joint[kept]
    return states, masses, left_out


def doubt_about_states(method: str, shape: Shape) -> str | None:
    if method == "mc" or not shape.stepped_inputs:
        return None
    names = ", ".join(shape.stepped_inputs)
    if method in ("form", "sorm"):
        return f"{names}: a discrete step has no slope, so {method} may be far off. Use auto."
    if len(shape.steps) < len(shape.stepped_inputs):
        return (
            f"{names}: the states of an input that depends on others cannot be visited one by one, so a rare one may "
            "be missed, and the estimate too low. Make it independent, or give each case an input of its own."
        )
    rarest = math.prod(float(steps.masses.min()) for steps in shape.steps.values())
    if method != "auto" and rarest < COMMON_SHARE:
        return f"{names}: {method} can miss a rare state, and then be too low by more than its CoV says. Use auto."
    return None
