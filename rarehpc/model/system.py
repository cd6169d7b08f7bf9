"""How the failures of several components make the failure of a system."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from numbers import Integral
from typing import Any, Literal

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.errors import InputError, ModelError
from rarehpc.validation import unknown

SystemRule = Literal["series", "parallel"] | int | Sequence[Sequence[int | str]]


@dataclass(frozen=True)
class System:
    """The system's g is that of one component, and never falls when a component's g rises."""

    rule: Literal["series", "parallel"] | int | Sequence[Sequence[int]]

    def __post_init__(self) -> None:
        if isinstance(self.rule, Sequence | np.ndarray) and not isinstance(self.rule, str):
            object.__setattr__(self, "rule", _as_cut_sets(self.rule))
        elif not (_is_number(self.rule, least=1) or self.rule in ("series", "parallel")):
            raise InputError(
                f'system = {self.rule!r} is not allowed. Use "series", "parallel", the number of components that '
                "must fail, or cut sets such as [[0, 1], [2]]."
            )

    def values(self, components: Floats) -> Floats:
        return components[np.arange(len(components)), self.deciding(components)]

    def fails_by_each(self, count: int) -> np.ndarray:
        """Of `count` components, whether each one's failure is by itself the system's."""
        return self.values(1 - 2 * np.eye(count)) <= 0

    def deciding(self, components: Floats) -> Indices:
        """The component whose failure completes the system's: the k-th lowest where k must fail."""
        count = components.shape[1]
        if count == 1 and not np.isfinite(components).any():  # calls that failed as a whole
            return np.zeros(len(components), np.intp)
        if isinstance(self.rule, tuple):
            last = np.column_stack([np.array(cut)[components[:, cut].argmax(axis=1)] for cut in self.cut_sets(count)])
            return last[np.arange(len(last)), np.take_along_axis(components, last, axis=1).argmin(axis=1)]
        needed = self._needed(count)
        if needed == 1 and not np.isnan(components).any():
            return components.argmin(axis=1)
        return np.argpartition(components, needed - 1, axis=1)[:, needed - 1]

    def cut_sets(self, count: int) -> Iterator[tuple[int, ...]]:
        """Of `count` components, the sets that fail the system when all of their members fail."""
        if not isinstance(self.rule, tuple):
            return combinations(range(count), self._needed(count))
        if (highest := max(map(max, self.rule))) >= count:
            raise ModelError(f"system names component {highest}, but g returned {count}. Number them from 0.")
        return iter(self.rule)

    def _needed(self, count: int) -> int:
        needed = int(self.rule) if isinstance(self.rule, Integral) else 1 if self.rule == "series" else count
        if needed > count:
            raise ModelError(f"system = {needed} needs as many components, but g returned {count}. Lower it.")
        return needed


def system_of_limits(rule: Any, names: Sequence[str]) -> System:
    """Series by default. Cut sets may hold the limits' names."""
    if isinstance(rule, list | tuple) and all(isinstance(cut, list | tuple | set) for cut in rule):
        for member in (member for cut in rule for member in cut):
            if member not in [*names, *range(len(names))]:
                raise InputError(f"system has the {unknown('limit', member, names)}")
        rule = [[names.index(member) if isinstance(member, str) else member for member in cut] for cut in rule]
    if _is_number(rule, least=len(names) + 1):
        raise InputError(f"system = {rule} needs as many limits, and there are {len(names)}. Lower it.")
    return System("series" if rule is None else rule)


def _is_number(value: object, least: int) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def _as_cut_sets(given: Any) -> tuple[tuple[int, ...], ...]:
    are_lists = len(given) and all(isinstance(cut, Sequence | set | np.ndarray) and len(cut) for cut in given)
    if not (are_lists and all(_is_number(member, least=0) for cut in given for member in cut)):
        raise InputError(
            f"system = {given!r} is not allowed. Give cut sets as lists of the components' numbers, from 0: "
            "[[0, 1], [2]] fails if both 0 and 1 fail, or if 2 does."
        )
    return tuple(dict.fromkeys(tuple(sorted(set(map(int, cut)))) for cut in given))


def stack_components(blocks: list[Floats]) -> Floats:
    """Rows of components from several calls. One that failed as a whole has a single column, which stands for all.

    So does a last column of NaN, which a row has in the place of outputs that its solve did not give.
    """
    count = max(block.shape[1] for block in blocks)
    if not all(block.shape[1] == count or _can_be_widened(block) for block in blocks):
        counts = sorted({block.shape[1] for block in blocks})
        raise ModelError(f"g returned {counts[0]} and {counts[-1]} components. It must always return equally many.")
    return np.concatenate(
        [
            block if block.shape[1] == count else np.pad(block, [(0, 0), (0, count - block.shape[1])], "edge")
            for block in blocks
        ]
    )


def _can_be_widened(block: Floats) -> bool:
    return bool(np.isnan(block[:, -1]).all() if block.shape[1] > 1 else not np.isfinite(block).any())
