"""Cost and error bar of `auto`: python benchmarks/auto.py [costs|awkward|builtin|hard] [repetitions] [words].

The set "lines" is "costs" with that method.
"""

import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from auto_problems import HARD_CASES, PROBLEMS
from threadpoolctl import threadpool_limits

import rarehpc as rh
from rarehpc.model.loading import builtin_problems


def black_box(name: str, **options: object) -> rh.Problem:
    """The finest level alone, with no gradient."""
    problem = rh.load_problem(name, **options)
    return rh.Problem(problem.evaluate, problem.dim, reference=problem.reference)


SUITES: dict[str, dict[str, Callable[[], rh.Problem]]] = {
    "costs": {
        "oscillator": partial(black_box, "oscillator"),
        "linear": partial(black_box, "linear", beta=4.753424),
        "diffusion-1d": partial(black_box, "diffusion-1d"),
        "flow-cell": partial(rh.load_problem, "flow-cell"),
    },
    "awkward": PROBLEMS,
    "hard": HARD_CASES,
    "builtin": {
        name: partial(rh.load_problem, name) for name in builtin_problems() if name not in ("formula", "plate")
    },
}


def judge(name: str, problem: rh.Problem, repetitions: int, method: str) -> None:
    start = time.process_time()
    results = [rh.estimate(problem, method, seed=seed) for seed in range(repetitions)]
    truth = float(problem.reference or 0)
    errors = np.array([result.probability for result in results]) / truth - 1
    is_trusted = np.array([result.status == "converged" and not result.warnings for result in results])
    cost, error = np.mean([result.cost for result in results]), np.sqrt(np.mean(errors**2))
    cells = {
        "runs": repetitions,
        "bias": f"{errors.mean():+.3f}",
        "relRMSE": f"{error:.3f}",
        "covered": sum(result.interval[0] <= truth <= result.interval[1] for result in results),
        "silently off": int(np.sum(is_trusted & (np.abs(errors) > 0.2))),
        "doubted": int(np.sum(~is_trusted)),
        "gave up": sum(any(step["step"] == "give up" for step in result.history) for result in results),
        "cost": f"{cost:.0f}",
        "cost of 5 %": f"{cost * (error / 0.05) ** 2:.0f}",
        "s": f"{(time.process_time() - start) / repetitions:.2f}",
    }
    print(f"{name:<27}", "  ".join(f"{key} {value}" for key, value in cells.items()), flush=True)


def main(suite: str = "costs", repetitions: str = "100", *words: str) -> None:
    method, suite = ("lines", "costs") if suite == "lines" else ("auto", suite)
    for name, build in SUITES[suite].items():
        if not words or any(word in name for word in words):
            problem = build()
            with threadpool_limits(1):
                judge(name, problem, int(repetitions), method)


if __name__ == "__main__":
    main(*sys.argv[1:])
