"""`auto` with learning against Pystra's active learning, and our regression against scikit-learn's.

Run by `make bench BENCHMARKS=learning_race`, which sets PEERS_PYTHON. Words as arguments choose among the problems.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from engineering_problems import DEVELOPMENT, HELD_OUT
from threadpoolctl import threadpool_limits
from timing import best_times, report

import rarehpc as rh
from rarehpc.surrogates.features import Features
from rarehpc.surrogates.model import Data
from rarehpc.surrogates.regression import GaussianRegressor


def peer(task: str, problem: rh.Problem, seed: int) -> dict[str, Any]:
    script = Path(__file__).with_name("learning_peers.py")
    command = [os.environ["PEERS_PYTHON"], str(script), json.dumps([task, problem.dim, seed])]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment) as child:
        for message in map(json.loads, child.stdout):
            if "points" not in message:
                return message
            print(json.dumps(problem.evaluate(message["points"]).tolist()), file=child.stdin, flush=True)
    raise RuntimeError(f"{task} ended without a result")


def ours(problem: rh.Problem, seed: int) -> dict[str, Any]:
    start = time.process_time()
    result = rh.estimate(problem, learn=True, seed=seed)
    figures = {"probability": result.probability, "converged": result.status == "converged", "solves": result.calls}
    return figures | {"seconds": time.process_time() - start}


def fit_and_predict(problem: rh.Problem) -> None:
    points, features = np.random.default_rng(0).standard_normal((10_110, problem.dim)), Features(problem.dim, None)
    regression = GaussianRegressor()(Data(features, features(points[:110]), problem.evaluate(points[:110])[:, None]))
    regression.predict(features(points[110:]))


def main(*words: str) -> bool:
    truss = DEVELOPMENT["truss bridge"]()
    own = best_times({"ours": lambda: fit_and_predict(truss)}, rounds=2)["ours"]
    print(
        f"one fit and 10,000 predictions: {own:.2f} s, scikit-learn {peer('scikit-learn', truss, 0)['seconds']:.2f} s"
    )
    rows: dict[str, list[list[float]]] = {"rarehpc": [], "Pystra": []}
    for name, build in (DEVELOPMENT | HELD_OUT if words else HELD_OUT).items():
        if not words or any(word in name for word in words):
            problem = build()
            for who, run in ("rarehpc", ours(problem, 0)), ("Pystra", peer("pystra", problem, 0)):
                error = run["probability"] / problem.reference - 1
                rows[who].append([run["solves"], abs(error), run["seconds"]])
                verdict = "converged" if run["converged"] else "not converged"
                print(
                    f"{name:<20} {who:<8} {run['solves']:>6} solves {error:+7.1%} {run['seconds']:6.1f} s  {verdict}",
                    flush=True,
                )
    medians = {who: np.median(figures, axis=0) for who, figures in rows.items()}
    for who, (solves, error, seconds) in medians.items():
        print(f"median of {who}: {solves:.0f} solves, error {error:.1%}, {seconds:.1f} s")
    ratio = medians["Pystra"][2] / medians["rarehpc"][2]
    return report("Pystra's own time over ours", ratio, "1 or more", ratio >= 1)


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(not main(*sys.argv[1:]))
