"""Times two other packages for estimators.py. It runs in their own environment, since one needs NumPy 1."""

import contextlib
import io
import json
import sys

import numpy as np
import openturns as ot
import rareeventestimation as ree
from timing import best_times

DIM, SAMPLES, BETA = json.loads(sys.argv[1])
BLOCK = 200


def g(u: np.ndarray) -> np.ndarray:
    return BETA - np.sum(u, axis=-1) / np.sqrt(DIM)


def openturns_subsets() -> float:
    function = ot.PythonFunction(DIM, 1, func_sample=lambda u: g(np.asarray(u))[:, None])
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(DIM)))
    algorithm = ot.SubsetSampling(ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0), 2.0, 0.1)
    algorithm.setMaximumOuterSampling(SAMPLES // BLOCK)
    algorithm.setBlockSize(BLOCK)
    algorithm.run()
    return float(algorithm.getResult().getProbabilityEstimate())


def ree_sis() -> float:
    with contextlib.redirect_stdout(io.StringIO()):
        solver = ree.SIS(mixture_model="vMFNM", cvar_tgt=1, seed=1)
        return float(solver.solve(ree.NormalProblem(g, DIM, SAMPLES)).prob_fail_hist[-1])


ot.TBB.SetThreadsNumber(1)
contenders = {"OpenTURNS": openturns_subsets, "rareeventestimation": ree_sis}
times = best_times(contenders, rounds=2)
print(json.dumps({name: [times[name], contender()] for name, contender in contenders.items()}))
