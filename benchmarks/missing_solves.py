"""Bias and coverage of on_nan="missing", on 6 - U0 - U1 with four inputs: python benchmarks/missing_solves.py"""

import argparse
import zlib

import numpy as np
from scipy.special import ndtr

import rarehpc as rh

EXACT = ndtr(-6 / np.sqrt(2))


def plane(u):
    return 6 - u[:, 0] - u[:, 1]


def one_in(count):
    return lambda u: np.array([zlib.crc32(point.tobytes()) % count == 0 for point in u])


WITHOUT_VALUE = {
    "one point in 50": one_in(50),
    "one point in 3": one_in(3),
    "all with U3 > 0.8": lambda u: u[:, 3] > 0.8,
    "one in 3 where g < 1": lambda u: one_in(3)(u) & (plane(u) < 1),
}


def measure(is_missing, seeds, **options):
    problem = rh.Problem(lambda u: np.where(is_missing(u), np.nan, plane(u)), dim=4, on_nan="missing")
    results = [rh.estimate(problem, seed=seed, **options) for seed in range(seeds)]
    ratios = np.array([result.probability for result in results]) / EXACT
    holding = sum(result.interval[0] <= EXACT <= result.interval[1] for result in results)
    warned = sum("They are more frequent" in " ".join(result.warnings) for result in results)
    bias, error = ratios.mean() - 1, ratios.std(ddof=1) / np.sqrt(seeds)
    return f"{bias:+.1%} ± {error:.1%} | {holding} | {warned} | {np.mean([result.calls for result in results]):,.0f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--max-calls", type=int, default=2_000_000)
    given = parser.parse_args()
    print("| no value at | bias | intervals that hold | warned | solves |")
    for name, is_missing in WITHOUT_VALUE.items():
        print(f"| {name} | {measure(is_missing, given.seeds, max_calls=given.max_calls)} |", flush=True)
