"""A small solver with named outputs that counts its solves, and what a run on it would learn from."""

import numpy as np

import rarehpc as rh
from rarehpc.analyses.estimate import single_case
from rarehpc.cluster.pool import SerialPool
from rarehpc.cluster.settings import ClusterSettings
from rarehpc.estimators.methods import find_method
from rarehpc.job.job import Job
from rarehpc.model.problem import solve
from rarehpc.store.layout import read_manifest
from rarehpc.study.editions import with_editions
from rarehpc.study.plan import as_begun
from rarehpc.study.solver_check import SolverCheck
from rarehpc.validation import user_path

STORE = "frame.zarr"
INPUTS = {
    "fc": rh.distribution("lognormal", mean=30, cov=0.15),
    "fy": rh.distribution("normal", mean=400, std=30),
    "span": 4.0,
    "lateral": rh.distribution("gumbel", mean=150, std=20),
}
LIMITS = {"strength": "shear - lateral", "sway": "0.03 - drift"}
SOLVES = []


def outputs_at(fc, fy, span):
    return {
        "shear": fc * fy / span / 12,
        "drift": np.array([0.3, 0.4]) / fc,
        "period": span / fc,
        "history": np.sin(np.arange(500) / fc) * fy,
    }


def frame(fc, fy, span):
    SOLVES.append(fc)
    return outputs_at(fc, fy, span)


def problem(limits=LIMITS, solver=frame, inputs=None, **settings):
    return rh.Problem(rh.Solver(solver), inputs=INPUTS | (inputs or {}), limits=limits, **settings)


def sample(problem, samples=30, seed=1, **arguments):
    """A quick run that keeps its solves."""
    return rh.estimate(problem, "mc", samples=samples, seed=seed, store=STORE, **arguments)


def inherited(problem, method=None):
    """What a new run that learns would be handed."""
    path = user_path(STORE)
    case = single_case(problem, method or find_method("auto", {"max_calls": 50}), 7, store=STORE)
    job = Job(path, "", {}, 1, 0, path, [case], ClusterSettings(), 0)
    job = as_begun(with_editions(job, SolverCheck(job, False, SerialPool)), read_manifest(path))
    return job.cases[0].inherited


def assert_are_solves_of(problem, solves, count):
    assert len(solves.points) == count
    again = solve(problem, solves.points, solves.level)
    np.testing.assert_allclose(solves.components, again.components, rtol=1e-6, atol=1e-9)
    for name, values in solves.outputs.items():
        np.testing.assert_allclose(values, again.outputs[name], rtol=1e-6, atol=1e-6)
