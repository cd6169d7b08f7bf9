"""Markov chains for a target that is the standard normal density times a factor.

All chains advance together, so a move is one batch for the model. The kernels are generators that
pass on whatever the target's `evaluate` yields.
"""

import math
from collections.abc import Generator as Coroutine
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.random import Generator

from rarehpc.arrays import Floats, Indices
from rarehpc.sampling.density import Density, log_likelihood_ratio

_BEST_ACCEPTANCE = 0.44


class Target(Protocol):
    def evaluate(self, points: Floats) -> Coroutine[Any, Floats, Floats]:
        """The model's values, with one row or one number per point."""

    def log_factor(self, values: Floats) -> Floats: ...


@dataclass(frozen=True)
class Population:
    points: Floats
    values: Floats

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Any) -> "Population":
        return Population(self.points[rows], self.values[rows])


@dataclass(frozen=True)
class Chains:
    population: Population
    seed_of: Indices  # for each state, the seed that its chain grew from
    acceptance: float


@dataclass(frozen=True)
class Layout:
    """`chains` chains that together keep `samples` states, after the first `skip`. A seed is a first state."""

    chains: int
    samples: int
    skip: int

    @property
    def moves(self) -> list[int]:
        """How many chains make each move. The last move is short if the samples do not divide."""
        full, rest = divmod(self.samples, self.chains)
        return [self.chains] * (self.skip + full - 1) + [rest] * (rest > 0)

    @property
    def seed_of(self) -> Indices:
        return np.arange(self.samples) % self.chains


class ConditionalSampler:
    """Proposes rho u + sqrt(1 - rho^2) z, with rho fixed or adapted after each move.

    Papaioannou, Betz, Zwirglmaier and Straub, "MCMC algorithms for subset simulation".
    """

    def __init__(self, correlation: float | None = None) -> None:
        self._adapts = correlation is None
        self._step = 0.6 if correlation is None else math.sqrt(1 - correlation**2)

    def run(self, target: Target, seeds: Population, layout: Layout, rng: Generator) -> Coroutine[Any, Floats, Chains]:
        points, values = [seeds.points], [seeds.values]
        factors = target.log_factor(seeds.values)
        accepted = 0
        for move, width in enumerate(layout.moves, start=1):
            proposals = rng.standard_normal((width, seeds.points.shape[1]))
            proposals *= self._step
            proposals += math.sqrt(1 - self._step**2) * points[-1][:width]
            proposed = yield from target.evaluate(proposals)
            proposed_factors = target.log_factor(proposed)
            accept = _accept(proposed_factors, factors[:width], rng)

            points.append(_choose(accept, proposals, points[-1]))
            values.append(_choose(accept, proposed, values[-1]))
            factors = _choose(accept, proposed_factors, factors)
            accepted += int(accept.sum())
            if self._adapts:
                self._step = min(1, self._step * math.exp((accept.mean() - _BEST_ACCEPTANCE) / math.sqrt(move)))
        kept = Population(np.concatenate(points[layout.skip :]), np.concatenate(values[layout.skip :]))
        return Chains(kept, layout.seed_of, accepted / sum(layout.moves) if layout.moves else 1.0)


def run_independent(
    target: Target,
    proposals: Sequence[Density],
    proposal_of: Indices,
    seeds: Population,
    layout: Layout,
    rng: Generator,
) -> Coroutine[Any, Floats, Chains]:
    """Metropolis-Hastings in which chain i draws from `proposals[proposal_of[i]]`, whatever its state.

    So all moves go to the model in one batch.
    """
    owners = np.concatenate([proposal_of[:width] for width in [len(seeds), *layout.moves]])
    points, log_weights = np.empty((len(owners), seeds.points.shape[1])), np.empty(len(owners))
    points[: len(seeds)] = seeds.points
    for owner, proposal in enumerate(proposals):
        rows = np.flatnonzero(owners == owner)
        fresh = rows[rows >= len(seeds)]
        points[fresh] = proposal.sample(len(fresh), rng)
        log_weights[rows] = log_likelihood_ratio(proposal, points[rows])
    pool = Population(points, np.concatenate([seeds.values, (yield from target.evaluate(points[len(seeds) :]))]))
    log_weights += target.log_factor(pool.values)

    states, used, accepted = [np.arange(len(seeds))], len(seeds), 0
    for width in layout.moves:
        offered, current = np.arange(used, used + width), states[-1][:width]
        accept = _accept(log_weights[offered], log_weights[current], rng)
        states.append(np.where(accept, offered, current))
        used, accepted = used + width, accepted + int(accept.sum())
    return Chains(pool[np.concatenate(states[layout.skip :])], layout.seed_of, accepted / sum(layout.moves))


def _accept(proposed: Floats, current: Floats, rng: Generator) -> np.ndarray:
    return proposed > current - rng.standard_exponential(len(proposed))


def _choose(accept: np.ndarray, proposed: Floats, current: Floats) -> Floats:
    return np.where(accept.reshape(-1, *[1] * (proposed.ndim - 1)), proposed, current[: len(accept)])
