"""`auto` on inputs with rare discrete states, against exact probabilities.

python benchmarks/rare_states.py [--runs 20] [--max-calls 300] [--learn]
"""

import argparse
import sys
from pathlib import Path

import numpy as np

import rarehpc as rh

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from stepped_problems import CASES

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--runs", type=int, default=20)
parser.add_argument("--max-calls", type=int)
parser.add_argument("--learn", action="store_true")
parser.add_argument("cases", nargs="*", default=list(CASES))
arguments = parser.parse_args()
options = {name: value for name in ("max_calls", "learn") if (value := getattr(arguments, name))}

print("| problem | P | mean / exact | CoV | covered | warned | silently 20 % off | calls |")
print("| --- " * 8 + "|")
for name in arguments.cases:
    problem = CASES[name]()
    results = [rh.estimate(problem, seed=seed, **options) for seed in range(arguments.runs)]
    ratios = np.array([result.probability for result in results]) / problem.reference
    covered = np.mean([low <= problem.reference <= high for low, high in (result.interval for result in results)])
    warned = np.array([bool(result.warnings) for result in results])
    cov, calls = np.median([(result.cov, result.calls) for result in results], axis=0)
    print(
        f"| {name} | {problem.reference:.2g} | {ratios.mean():.3f} | {cov:.3f} | {covered:.0%} | {warned.mean():.0%} "
        f"| {np.sum((np.abs(ratios - 1) > 0.2) & ~warned)} | {calls:,.0f} |",
        flush=True,
    )
