"""How the failures of several components make the failure of a system."""

from dataclasses import dataclass
from numbers import Integral
from typing import Literal

import numpy as np

from rarehpc.arrays import Floats, Indices
from rarehpc.errors import InputError, ModelError

SystemRule = Literal["series", "parallel"] | int


@dataclass(frozen=True)
class System:
    """The system's g is that of one component, and never falls when a component's g rises."""

    rule: SystemRule

    def __post_init__(self) -> None:
        is_count = isinstance(self.rule, Integral) and not isinstance(self.rule, bool) and int(self.rule) >= 1
        if not (is_count or self.rule in ("series", "parallel")):
            raise InputError(
                f'system = {self.rule!r} is not allowed. Use "series", "parallel", or the number of components that '
                "must fail."
            )

    def values(self, components: Floats) -> Floats:
        return components[np.arange(len(components)), self.deciding(components)]

    def deciding(self, components: Floats) -> Indices:
        """The component whose failure completes the system's: the k-th lowest where k must fail."""
        count = components.shape[1]
        needed = 1 if self.rule == "series" else count if self.rule == "parallel" else int(self.rule)
        if count == 1 and not np.isfinite(components).any():  # calls that failed as a whole
            needed = 1
        if needed > count:
            raise ModelError(f"system = {needed} needs as many components, but g returned {count}. Lower it.")
        if needed == 1 and not np.isnan(components).any():
            return components.argmin(axis=1)
        return np.argpartition(components, needed - 1, axis=1)[:, needed - 1]


def stack_components(blocks: list[Floats]) -> Floats:
    """Rows of components from several calls. One that failed as a whole has a single column, which stands for all."""
    count = max(block.shape[1] for block in blocks)
    if any(block.shape[1] != count and (block.shape[1] > 1 or np.isfinite(block).any()) for block in blocks):
        counts = sorted({block.shape[1] for block in blocks})
        raise ModelError(f"g returned {counts[0]} and {counts[-1]} components. It must always return equally many.")
    return np.concatenate([np.broadcast_to(block, (len(block), count)) for block in blocks])
