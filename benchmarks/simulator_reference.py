"""The reference probability of a model in simulators/, with no surrogate, and a check that no region is missed.

    python benchmarks/simulator_reference.py dome_snap

The reference is that of `auto` with learn=False. The check seeks failures in another way: among samples at 2.5 times
the standard deviations, which also reach regions far rarer than the likeliest. A Markov chain then takes each to the
likely part of its own region. A chain that ends where the reference did not sample is printed, with its distance.
"""

import importlib
import sys

import numpy as np
from scipy.cluster.vq import kmeans2

import rarehpc as rh
from rarehpc.model.problem import evaluate_components

TARGET_COV, MOST_SOLVES = 0.03, 25_000
WIDE_SAMPLES, CHAINS, CHAIN_STEPS = 1000, 48, 50
CLUSTERS = 20


def reference(problem):
    """The result, and the failures that the run met."""
    failures = []

    def components(u):
        margins = evaluate_components(problem, u)
        failures.extend(u[margins.min(axis=1) <= 0])
        return margins

    recorded = rh.Problem(components, problem.dim, system="series")
    return rh.estimate(recorded, learn=False, rel_error=TARGET_COV, max_calls=MOST_SOLVES, seed=0), np.array(failures)


def chain_centres(problem, rng):
    """The mean of the last steps of each chain. A chain stays within the failures of one limit."""
    wide = 2.5 * rng.standard_normal((WIDE_SAMPLES, problem.dim))
    failed = evaluate_components(problem, wide) <= 0
    print(f"failures of each limit among {WIDE_SAMPLES} wide samples: {failed.sum(axis=0)}")
    starts = [np.flatnonzero(column)[: CHAINS // failed.shape[1]] for column in failed.T]
    limits = np.repeat(np.arange(len(starts)), [len(rows) for rows in starts])
    u, visited = wide[np.concatenate(starts)], []
    for _ in range(CHAIN_STEPS):
        proposed = 0.9 * u + np.sqrt(1 - 0.9**2) * rng.standard_normal(u.shape)
        still_fails = evaluate_components(problem, proposed)[np.arange(len(u)), limits] <= 0
        u = np.where(still_fails[:, None], proposed, u)
        visited.append(u)
    return np.mean(visited[-20:], axis=0)


def is_sampled(points, failures, rng):
    """Whether a point lies beyond a cluster of the failures, or at most one standard deviation short of it."""
    clusters, labels = kmeans2(failures, CLUSTERS, minit="++", rng=rng)
    clusters = clusters[np.bincount(labels, minlength=CLUSTERS) >= 20]
    distances = np.linalg.norm(clusters, axis=1)
    return (points @ clusters.T / distances >= distances - 1).any(axis=1)


def main(name):
    problem = importlib.import_module(f"simulators.{name}").problem
    result, failures = reference(problem)
    print(result, flush=True)
    rng = np.random.default_rng(1)
    centres = chain_centres(problem, rng)
    sampled = is_sampled(centres, failures, rng)
    print(f"{sampled.sum()} of {len(centres)} chains end where the reference sampled")
    for centre in centres[~sampled]:
        leading = ", ".join(f"{problem.input_names[i]} {centre[i]:+.1f}" for i in np.argsort(-abs(centre))[:4])
        print(f"elsewhere, at a distance of {np.linalg.norm(centre):.1f}: {leading}")


if __name__ == "__main__":
    main(sys.argv[1])
