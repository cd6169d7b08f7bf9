"""Where an input jumps or stands still as its normal score rises: its states, which no slope leads to."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from rarehpc.arrays import Floats

_Map = Callable[[Floats], Floats]
_LAST_SCORE = 12.0
_MOST_VALUES = 100_000
_WIDE = 0.3  # in scores; a run of narrower steps is as good as a slope
_OUTSIZED = 5.0  # a jump, in units of the rise nearby
_RARE_SCORE = 2.0
_GRID = np.linspace(-8, 8, 401)
_REACH = 6  # grid cells to what counts as nearby
_HALVINGS = 32


@dataclass(frozen=True)
class Steps:
    """The states of one input: the intervals between `edges` of its score. In an atom it has a single value."""

    edges: Floats
    is_atom: np.ndarray

    @property
    def masses(self) -> Floats:
        low, high = self.edges[:-1], self.edges[1:]
        return np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))

    def inside(self, states: np.ndarray, scores: Floats) -> Floats:
        """Maps standard normal scores to scores within the states, keeping their order. An atom gets its middle."""
        low, high, mass = self.edges[states], self.edges[states + 1], self.masses[states]
        scores = np.where(self.is_atom[states], 0.0, scores)
        below, above = ndtr(low) + mass * ndtr(scores), ndtr(-high) + mass * ndtr(-scores)
        distance = -ndtri(np.maximum(np.minimum(below, above), 1e-300))
        return np.clip(np.where(below < above, -distance, distance), low + 1e-9, high - 1e-9)

    def locate(self, z: Floats) -> tuple[np.ndarray, Floats]:
        """The inverse of `inside`."""
        states = np.searchsorted(self.edges[1:-1], z)
        low, high, mass = self.edges[states], self.edges[states + 1], self.masses[states]
        below = np.where(z > 0, ndtr(-low) - ndtr(-z), ndtr(z) - ndtr(low)) / mass
        above = np.where(z > 0, ndtr(-z) - ndtr(-high), ndtr(high) - ndtr(z)) / mass
        distance = -ndtri(np.clip(np.minimum(below, above), 1e-300, 0.5))
        return states, np.where(self.is_atom[states], 0.0, np.where(below < above, -distance, distance))


def discrete_steps(distribution: Any, quantile: _Map) -> Steps:
    first, last = quantile(np.array([-_LAST_SCORE, _LAST_SCORE]))
    listed = getattr(getattr(distribution, "dist", distribution), "xk", None)
    if listed is None and not last - first < _MOST_VALUES:
        return _between(np.empty(0), np.array([False]))
    values = np.arange(first, last + 0.5) if listed is None else listed + (distribution.support()[0] - listed[0])
    masses = distribution.pmf(values) if listed is None else getattr(distribution, "dist", distribution).pk
    values, masses = values[masses > 0], masses[masses > 0]
    below, above = np.cumsum(masses)[:-1], np.cumsum(masses[::-1])[::-1][1:]
    cuts = np.where(below < above, 1, -1) * ndtri(np.minimum(below, above))
    is_wide = np.diff(cuts, prepend=_GRID[0], append=_GRID[-1]) >= _WIDE
    gaps = np.diff(values)
    is_outsized = (gaps > _OUTSIZED * np.median(gaps) if len(gaps) else False) & (np.abs(cuts) > _RARE_SCORE)
    kept = np.flatnonzero(is_wide[:-1] | is_wide[1:] | is_outsized)
    return _between(cuts[kept], np.diff(kept, prepend=-1, append=len(values) - 1) == 1)


def mixed_steps(quantile: _Map) -> Steps | None:
    """The atoms and gaps of a distribution that declares none, such as a mixture. None if it has neither."""
    x = quantile(_GRID)
    rises, size = np.diff(x), np.abs(x[100:-100]).max() or np.abs(x).max()
    is_flat = rises <= 1e-11 * size
    beside = np.pad(rises, _REACH, mode="edge")
    nearby = np.maximum(beside[: -2 * _REACH], beside[2 * _REACH :])
    is_peak = np.all([rises >= np.roll(beside, shift)[_REACH:-_REACH] for shift in range(-2, 3)], axis=0)
    is_brisk = np.maximum(rises, nearby) > 1e-6 * size  # unlike a bounded tail that fades into rounding
    ends_flat = np.flatnonzero(is_flat[:-1] & ~is_flat[1:] & is_brisk[1:]) + 1
    starts_flat = np.flatnonzero(~is_flat[:-1] & is_flat[1:] & is_brisk[:-1])
    jumps = np.flatnonzero(is_peak & is_brisk & (rises > _OUTSIZED * nearby))
    cells = np.unique(np.concatenate([ends_flat, starts_flat, jumps]))
    if not len(cells):
        return None

    low, high, at_low, at_high = _GRID[cells], _GRID[cells + 1], x[cells], x[cells + 1]
    is_end, is_start = np.isin(cells, ends_flat), np.isin(cells, starts_flat)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        value = quantile(middle)
        is_above = at_high - value > value - at_low  # whether the cut lies above the middle
        is_above = np.where(is_start, x[cells + 1] - value > 1e-11 * size, is_above)
        is_above = np.where(is_end, value - x[cells] <= 1e-11 * size, is_above)
        low, at_low = np.where(is_above, middle, low), np.where(is_above, value, at_low)
        high, at_high = np.where(is_above, high, middle), np.where(is_above, at_high, value)
    cuts = (low + high) / 2
    spans = quantile(np.append(cuts - 1e-7, _GRID[-1])) - quantile(np.append(_GRID[0], cuts + 1e-7))
    return _between(cuts, spans <= 2e-11 * size)


def _between(cuts: Floats, is_atom: np.ndarray) -> Steps:
    return Steps(np.concatenate([[-np.inf], cuts, [np.inf]]), is_atom)
