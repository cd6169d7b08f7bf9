"""Whether the error bars of runs that go on from a store still hold, and whether any solve is paid for twice."""

import argparse
import math
import sys
import tempfile
from pathlib import Path

from timing import report

import rarehpc as rh

PROBLEMS = [{"name": "linear", "dim": 10}, {"name": "convex"}, {"name": "series-system"}, {"name": "oscillator"}]
# Each run is taken through these goals in turn.
GOALS = {
    "plain": [{"max_calls": 2500}, {"max_calls": 100_000}, {"rel_error": 0.025}],
    "learning": [{"max_calls": 60}, {"max_calls": 150}, {"max_calls": 300, "rel_error": 0.02}],
}


def measure(folder: Path, kind: str, repetitions: int, workers: int) -> bool:
    covered = runs = paid = used = 0
    for problem in PROBLEMS:
        store = folder / f"{kind}-{problem['name']}.zarr"
        job = {"problem": problem, "repetitions": repetitions, "keep_solves": True}
        job["cluster"] = {"kind": "serial"} if workers == 1 else {"workers": workers}
        for goal in GOALS[kind]:
            method = {"name": "auto", "learn": kind == "learning", **goal}
            results = rh.run_study(job | {"method": method}, store=store, progress=False)
        summary = rh.summarize(results)
        print(f"{kind}, {problem['name']}", summary[["cost", "bias", "relRMSE", "coverage"]].to_string(), sep="\n")
        later = results.isel(case=slice(1, None))
        covered += int(((later.interval_low <= later.reference) & (later.reference <= later.interval_high)).sum())
        runs += later.probability.size
        paid, used = paid + len(rh.open_solves(store)), used + int(results.calls[-1].sum())
    share = covered / runs
    # The results of one run's later goals are not independent, so only the runs count towards the error.
    error = math.sqrt(0.95 * 0.05 / (len(PROBLEMS) * repetitions))
    print(f"standard error of the next share, if intervals are true: {error:.3f}")
    holds = report(f"{kind}: share of continued runs whose interval holds", share, ">= 0.9", share >= 0.9)
    return report(f"{kind}: solves paid over solves used", paid / used, "1", paid == used) and holds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(GOALS), help=" or ".join(GOALS))
    parser.add_argument("--repetitions", type=int, default=50)
    parser.add_argument("--workers", type=int, default=1)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        met = [measure(Path(scratch), kind, given.repetitions, given.workers) for kind in given.kinds]
    sys.exit(not all(met))
