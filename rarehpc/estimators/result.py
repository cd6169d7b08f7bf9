"""What a run gives its user."""

from dataclasses import dataclass, field
from typing import Any

from scipy.special import ndtri


@dataclass(frozen=True)
class Result:
    """One estimate of a failure probability.

    `cov` and the 95 % `interval` come from this run alone. `cost` weights each call by its level, in
    finest-level solves. `status` is "converged" or a word for why not, and `warnings` say what to doubt.
    """

    method: str
    probability: float
    cov: float
    interval: tuple[float, float]
    calls_per_level: tuple[int, ...]
    gradient_calls: int
    cost: float
    status: str
    warnings: tuple[str, ...]
    history: list[dict[str, Any]] = field(repr=False)

    @property
    def beta(self) -> float:
        """The reliability index, -Phi^-1(probability)."""
        return -float(ndtri(self.probability))

    @property
    def calls(self) -> int:
        return sum(self.calls_per_level)

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain Python values."""
        names = "method probability beta cov interval calls calls_per_level gradient_calls cost status warnings history"
        return {name: getattr(self, name) for name in names.split()}
