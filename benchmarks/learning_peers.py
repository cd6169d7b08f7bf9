"""The peers' side of learning_race.py. It runs in their own environment, and asks for g over its standard streams."""

import contextlib
import json
import sys
import time
import warnings

import numpy as np
import pystra
from pystra import active_learning
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

PIPE = sys.stdout


def g(**inputs: np.ndarray) -> np.ndarray:
    print(json.dumps({"points": np.column_stack(list(inputs.values())).tolist()}), file=PIPE, flush=True)
    return np.array(json.loads(input()))


def pystra_run(dim: int, seed: int) -> dict[str, float]:
    """Kriging, subset simulation on it, and bounds on beta as the stopping rule."""
    model = pystra.StochasticModel()
    for number in range(dim):
        model.add_variable(pystra.Normal(f"u{number}", 0, 1))
    result = active_learning.ActiveLearning(
        model,
        pystra.LimitState(g),
        estimator=active_learning.SubsetSimulationEstimator(),
        stopping_criterion=active_learning.BetaBounds(),
        max_iterations=150 - max(30, 5 * dim),
        rng=seed,
    ).run()
    probability = result.estimate.failure_probability
    return {"probability": probability, "converged": result.converged, "solves": result.n_limit_state_evaluations}


def scikit_learn_fit(dim: int, seed: int) -> dict[str, float]:
    """One fit to 110 solves, of a kernel with fewer settings than ours, and 10,000 predictions."""
    points = np.random.default_rng(seed).standard_normal((10_110, dim))
    kernel = 1.0 * kernels.Matern(np.ones(dim), nu=2.5) + 1.0 * kernels.DotProduct() + kernels.WhiteKernel(1e-3)
    values = g(**{f"u{number}": column for number, column in enumerate(points[:110].T)})
    GaussianProcessRegressor(kernel, normalize_y=True).fit(points[:110], values).predict(points[110:], return_std=True)
    return {}


task, dim, seed = json.loads(sys.argv[1])
start = time.process_time()
with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(sys.stderr):
    figures = {"pystra": pystra_run, "scikit-learn": scikit_learn_fit}[task](dim, seed)
print(json.dumps(figures | {"seconds": time.process_time() - start}), flush=True)
