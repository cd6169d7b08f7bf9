"""The two references of `outflow` with all 1024 modes: at h = 1/64 and at h = 1/256. About ten minutes of one core.

Importance sampling from a Gaussian that is fitted at h = 1/64. Subset simulation only starts the fit, and the
estimates use fresh samples, so they share no error with the methods that they are to judge.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

import rarehpc as rh
from rarehpc.arrays import Floats
from rarehpc.sampling.weights import tail_index

COARSE, FINE = 4, 6  # the levels with h = 1/64 and h = 1/256
DIRECTIONS = 30
GRADIENTS = 1000
FIT_ROUNDS, FIT_SAMPLES = 3, 8000
COARSE_SAMPLES, FINE_SAMPLES, GAP_SAMPLES = 180_000, 8000, 100
BATCH = 1000


@dataclass(frozen=True)
class Density:
    """Normal with these means and deviations along the orthonormal rows of `axes`, and standard normal across them."""

    axes: Floats
    means: Floats
    deviations: Floats

    def draw(self, count: int, rng: Generator) -> tuple[Floats, Floats]:
        """Points, and their weights."""
        points = rng.standard_normal((count, self.axes.shape[1]))
        standard = points @ self.axes.T
        moved = self.means + self.deviations * standard
        weights = np.exp(np.sum(standard**2 - moved**2, axis=1) / 2) * np.prod(self.deviations)
        return points + (moved - standard) @ self.axes, weights


def fitted(problem: rh.Problem, failures: Floats, weights: Floats, rng: Generator) -> Density:
    """In the directions along which g changes most at the failures."""
    gradients = problem.evaluate_gradient(failures[rng.permutation(len(failures))[:GRADIENTS]], COARSE)
    basis = np.linalg.svd(gradients, full_matrices=False).Vh[:DIRECTIONS]
    variances, rotation = np.linalg.eigh(np.cov(basis @ failures.T, aweights=weights))
    axes = rotation.T @ basis
    # A density that is narrower than the prior gives unbounded weights.
    return Density(axes, np.average(failures @ axes.T, axis=0, weights=weights), np.sqrt(np.maximum(variances, 1)))


def find_density(problem: rh.Problem, rng: Generator) -> Density:
    coarse = rh.load_problem("outflow", finest_level=COARSE, fixed_dim=True)
    start = rh.estimate(coarse, "sus", samples=2000, seed=int(rng.integers(2**32)))
    density = fitted(problem, start.failure_samples, start.failure_weights, rng)
    for _ in range(FIT_ROUNDS):
        points, weights = density.draw(FIT_SAMPLES, rng)
        fails = problem.evaluate(points, COARSE) <= 0
        density = fitted(problem, points[fails], weights[fails], rng)
    return density


def solve(problem: rh.Problem, density: Density, count: int, levels: list[int], rng: Generator) -> Floats:
    """A row of weights, and a row of g for each level."""
    batches = []
    for start in range(0, count, BATCH):
        points, weights = density.draw(min(BATCH, count - start), rng)
        batches.append([weights, *(problem.evaluate(points, level) for level in levels)])
    return np.concatenate(batches, axis=1)


def show(name: str, *parts: Floats) -> None:
    """The sum of the means of independent samples."""
    mean = sum(part.mean() for part in parts)
    error = np.sqrt(sum(part.var(ddof=1) / len(part) for part in parts))
    largest = max(np.abs(part).max() / len(part) for part in parts)
    tail = tail_index(np.log(parts[0][parts[0] > 0]))
    print(f"{name}: {mean:.4g}, CoV {error / mean:.2%}; largest sample {largest / mean:.2%}, tail index {tail:.2f}")


def main() -> None:
    problem, rng = rh.load_problem("outflow", fixed_dim=True), np.random.default_rng(1)
    density = find_density(problem, rng)
    weights, coarse = solve(problem, density, COARSE_SAMPLES, [COARSE], rng)
    show("h = 1/64", weights * (coarse <= 0))

    # The coarse g exceeds the fine one by a nearly constant gap, so "coarse <= gap" is nearly the fine failure.
    # A few solves on both meshes correct for the points where it is not, which leaves no bias, whatever the gap.
    gap = np.median(np.subtract(*solve(problem, density, GAP_SAMPLES, [COARSE, FINE], rng)[1:]))
    pair_weights, pair_coarse, pair_fine = solve(problem, density, FINE_SAMPLES, [COARSE, FINE], rng)
    corrections = pair_weights * (pair_fine <= 0) - pair_weights * (pair_coarse <= gap)
    show("h = 1/256", weights * (coarse <= gap), corrections)
    show("h = 1/256, from the fine solves alone", pair_weights * (pair_fine <= 0))


if __name__ == "__main__":
    main()
