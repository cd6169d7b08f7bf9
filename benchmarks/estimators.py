"""The estimators' own time on a free model, against two other packages that `make bench` installs apart."""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

from timing import best_times, report

import rarehpc as rh

DIM, SAMPLES, BETA = 100, 2000, 3.5


def main() -> bool:
    problem = rh.load_problem("linear", dim=DIM, beta=BETA)
    ours = {name: partial(rh.estimate, problem, name, samples=SAMPLES, seed=1) for name in ("sus", "sis")}
    found = {name: [seconds, ours[name]().probability] for name, seconds in best_times(ours).items()}
    peers = [os.environ["PEERS_PYTHON"], str(Path(__file__).with_name("peers.py")), json.dumps([DIM, SAMPLES, BETA])]
    found |= json.loads(subprocess.run(peers, check=True, stdout=subprocess.PIPE).stdout)
    for name, (seconds, estimate) in found.items():
        print(f"{name}: {seconds:.3f} s, estimate {estimate:.3g} of {problem.reference:.3g}")
    met = []
    for method, peer, target in ("sus", "OpenTURNS", 5), ("sis", "rareeventestimation", 100):
        ratio = found[peer][0] / found[method][0]
        met.append(report(f"{method} over {peer}", ratio, f">= {target}", ratio >= target))
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
