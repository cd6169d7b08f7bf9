"""What the benchmarks share."""

import time
from collections.abc import Callable

from threadpoolctl import threadpool_limits


def best_times(work: dict[str, Callable[[], object]], rounds: int = 5) -> dict[str, float]:
    """Seconds on one core. The contenders take turns, after a warm-up, so that a busy spell hits all alike."""
    times: dict[str, list[float]] = {name: [] for name in work}
    for _ in range(rounds + 1):
        for name, task in work.items():
            with threadpool_limits(1):
                start = time.process_time()
                task()
                times[name].append(time.process_time() - start)
    return {name: min(seconds[1:]) for name, seconds in times.items()}


def report(what: str, figure: float, target: str, is_met: bool) -> bool:
    print(f"{'met   ' if is_met else 'MISSED'} {what}: {figure:.3g} (target {target})", flush=True)
    return is_met
