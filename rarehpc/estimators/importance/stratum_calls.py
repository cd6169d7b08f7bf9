"""How many calls a stratum gets, with learning and without."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Effort:
    most_alone: int  # with up to so many states, each is a stratum of its own if the budget allows
    first_samples: int  # for a first look
    most_samples: int  # beyond these, a run of auto is cheaper than counting
    fewest_calls: int  # below these, such a run says nothing
    least_calls: int  # that are set aside for it
    first_calls: int  # that it may take before the weight of its stratum is known


LEARNING = Effort(most_alone=8, first_samples=8, most_samples=50, fewest_calls=20, least_calls=60, first_calls=400)
SAMPLING = Effort(
    most_alone=16, first_samples=100, most_samples=2500, fewest_calls=400, least_calls=3000, first_calls=30_000
)
