"""The probability of each limit of a problem, and which of them governs."""

import math
from collections.abc import Container, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from scipy.special import ndtri

from rarehpc.validation import unknown


@dataclass(frozen=True)
class Mode:
    """The probability that one limit fails, whatever the others do, with its `cov` and 95 % `interval`.

    Where it `is_bound`, the run saw too few of its failures, and only the interval says anything. `share` is the part
    of the system's failures in which it fails; several modes may fail at once. In a series system the likeliest mode
    `governs`, and so does any other that the run cannot tell from it.
    """

    probability: float
    cov: float = math.nan
    interval: tuple[float, float] = (math.nan, math.nan)
    share: float = math.nan
    governs: bool = False

    @property
    def beta(self) -> float:
        """The reliability index, -Phi^-1(probability)."""
        return -float(ndtri(self.probability))

    @property
    def is_bound(self) -> bool:
        return self.interval[1] > 0 and (self.cov == math.inf or not self.probability > 0)

    def __str__(self) -> str:
        low, high = self.interval
        if self.is_bound:
            text = f"between {low:.2g} and {high:.2g}" if low > 0 else f"below {high:.2g}"
            text += f" (beta above {-ndtri(high):.2f})" if high < 0.5 else ""
        elif math.isnan(self.probability):
            text = "no estimate"
        else:
            text = f"{self.probability:.3g} (beta {self.beta:.2f})"
            text += f", within {low:.3g} to {high:.3g}" if high >= low else ""
        share = "under 1%" if self.share < 0.005 else f"{self.share:.0%}"
        return f"{text}, in {share} of failures" if self.has_share else text

    @property
    def has_share(self) -> bool:
        """That of a mode with only an upper bound is as unknown as its probability."""
        return self.share >= 0 and not (self.is_bound and self.interval[0] == 0)


class Modes(dict[str, Mode]):
    """By the names of the limits, in their order."""

    def __missing__(self, name: str) -> Mode:
        raise KeyError(unknown("mode", name, self) if self else "Only a Problem with limits={...} has modes.")

    @property
    def governing(self) -> list[str]:
        """The likeliest first. There are several where the intervals cannot tell which of them governs."""
        names = [name for name, mode in self.items() if mode.governs]
        return sorted(names, key=lambda name: -self[name].probability if self[name].probability > 0 else 0)

    def likeliest(self) -> set[str]:
        """That one, and each whose interval reaches into its own. There is none where nothing failed."""
        found = [mode for mode in self.values() if mode.probability > 0]
        if not found:
            return set()
        first = max(found, key=lambda mode: mode.probability)
        return {
            name
            for name, mode in self.items()
            if mode.probability == first.probability or mode.interval[1] > first.interval[0]
        }

    def governed_by(self, names: Container[str]) -> "Modes":
        return Modes((name, replace(mode, governs=name in names)) for name, mode in self.items())

    def to_dict(self) -> dict[str, dict[str, Any]]:
        return {name: asdict(mode) | {"beta": mode.beta, "is_bound": mode.is_bound} for name, mode in self.items()}

    @classmethod
    def from_dict(cls, plain: Mapping[str, Mapping[str, Any]]) -> "Modes":
        """From `to_dict`, also after strict JSON has put None for each number that is not finite."""

        def number(value: float | None) -> float:
            return math.nan if value is None else value

        return cls(
            (
                name,
                Mode(
                    probability=number(one["probability"]),
                    cov=math.inf if one["cov"] is None and one["is_bound"] else number(one["cov"]),
                    interval=(number(one["interval"][0]), number(one["interval"][1])),
                    share=number(one["share"]),
                    governs=one["governs"],
                ),
            )
            for name, one in plain.items()
        )


def in_words(governing: Sequence[str]) -> str:
    return " or ".join(governing) + (" (the intervals cannot tell which)" if len(governing) > 1 else "")
