"""Bias and coverage without learning, where the weights have a heavy tail: python benchmarks/skewed_sum.py [runs].

A sum of 20 exponential inputs exceeds a limit. Samples that have shaped a density would make its estimates too low.
"""

import sys

import numpy as np
from auto_problems import sum_of
from scipy import stats
from threadpoolctl import threadpool_limits
from timing import report

import rarehpc as rh

EXACT = np.array([1e-5, 1e-4, 1e-3])
LIMITS = stats.gamma.isf(EXACT, 20)


def judge(name: str, answers: list[rh.Result] | list[rh.Curve], exact: np.ndarray) -> bool:
    errors = np.array([np.mean(one.probability / exact) - 1 for one in answers])
    low, high = np.moveaxis([one.interval for one in answers], -1, 0)
    share = float(np.mean((low <= exact) & (exact <= high)))
    calls = np.mean([one.calls for one in answers])
    print(f"{name}: bias {errors.mean():+.1%} +- {stats.sem(errors):.1%}, {calls:,.0f} calls")
    return report(f"{name}: share of intervals that hold", share, ">= 0.92", share >= 0.92)


def main(runs: str = "200") -> bool:
    problem, seeds = sum_of(stats.expon(), 20, LIMITS[0], EXACT[0]), range(int(runs))
    alone = judge("estimate", [rh.estimate(problem, seed=seed) for seed in seeds], EXACT[0])
    return judge("curve", [rh.curve(problem, LIMITS[0] - LIMITS, seed=seed) for seed in seeds], EXACT) and alone


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(not main(*sys.argv[1:]))
