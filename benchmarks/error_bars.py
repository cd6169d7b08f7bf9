"""The CoV that single runs report, against the CoV observed over repetitions. Prints the table of docs/methods.md.

python benchmarks/error_bars.py [--repetitions N] [METHOD ...]
"""

import argparse
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import rarehpc as rh

ONE_LEVEL: list[tuple[str, dict[str, Any]]] = [("convex", {}), ("oscillator", {}), ("linear", {"dim": 50})]
HIERARCHIES: list[tuple[str, dict[str, Any]]] = [("flow-rate", {}), ("diffusion-1d", {})]
PROBLEMS = {
    "mc": [("convex", {}), ("series-system", {})],
    "sus": ONE_LEVEL,
    "mlsus": HIERARCHIES,
    "sis": ONE_LEVEL,
    "mlsis": HIERARCHIES,
    **dict.fromkeys(["enkf", "cbree", "ce", "ice", "icered"], ONE_LEVEL),
}
COLUMNS = [
    "method",
    "problem",
    "mean / reference",
    "observed CoV",
    "reported CoV",
    "ratio",
    "covered",
    "warned",
    "cost",
]


def measure(problem: rh.Problem, method: str, repetitions: int) -> list[str]:
    results = [rh.estimate(problem, method, seed=seed) for seed in range(repetitions)]
    estimates = np.array([result.probability for result in results])
    observed, reported = estimates.std(ddof=1) / estimates.mean(), np.median([result.cov for result in results])
    covered = np.mean([result.interval[0] <= problem.reference <= result.interval[1] for result in results])
    return [
        f"{estimates.mean() / problem.reference:.3f}",
        f"{observed:.3f}",
        f"{reported:.3f}",
        f"{observed / reported:.2f}",
        f"{100 * covered:.0f} %",
        f"{100 * np.mean([bool(result.warnings) for result in results]):.0f} %",
        f"{np.mean([result.cost for result in results]):,.0f}",
    ]


def print_row(cells: list[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", metavar="METHOD", help=f"of {', '.join(PROBLEMS)}; by default all")
    parser.add_argument("--repetitions", type=int, default=100)
    arguments = parser.parse_args()
    if unknown := set(arguments.methods) - set(PROBLEMS):
        parser.error(f"unknown method {unknown.pop()!r}. Valid: {', '.join(PROBLEMS)}.")
    print_row(COLUMNS)
    print_row(["---"] * len(COLUMNS))
    for method in arguments.methods or PROBLEMS:
        for name, options in PROBLEMS[method]:
            label = f"`{name}`" + "".join(f", {key} {value}" for key, value in options.items())
            print_row([f"`{method}`", label, *measure(rh.load_problem(name, **options), method, arguments.repetitions)])


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
