"""The CPU time of `auto`'s own work as the solves grow, at an accuracy that no budget here reaches."""

import sys
import time

from auto import black_box
from engineering_problems import DEVELOPMENT
from threadpoolctl import threadpool_limits
from timing import report

import rarehpc as rh


def seconds_of(name: str, problem: rh.Problem, **options: float) -> float:
    """The solves of these problems take next to no time."""
    start = time.process_time()
    calls = rh.estimate(problem, seed=1, learn=True, **options).calls
    seconds = time.process_time() - start
    print(f"{name}, {problem.dim} inputs: {seconds:.1f} s for {calls} solves", flush=True)
    return seconds


def main() -> bool:
    truss = DEVELOPMENT["truss bridge"]()
    rh.estimate(truss, max_calls=30)  # so that imports are not timed
    first = seconds_of("truss bridge", truss, max_calls=150)
    seconds_of("portal frame, three components", DEVELOPMENT["portal frame"](), max_calls=150)
    seconds_of("diffusion-1d", black_box("diffusion-1d"))
    *_, last = (seconds_of("truss bridge", truss, max_calls=calls, rel_error=1e-4) for calls in (2000, 20_000))
    growth = (last / 20_000) / (first / 150)
    return report("own time for each solve, at 20,000 solves over at 150", growth, "<= 1", growth <= 1)


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(not main())
