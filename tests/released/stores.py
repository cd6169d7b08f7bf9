"""Stores as a user of a released version has them. `python tests/released/stores.py ARCHIVE.zip` writes them.

The archive also holds the user's files and expected.json: what each call returned, and for a run that was left
unfinished how many solves it had made and what it found when it was left alone.
"""

import contextlib
import json
import math
import os
import runpy
import shutil
import signal
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import rarehpc as rh
from rarehpc.model.evaluator import Evaluator

MODEL = """import rarehpc as rh

inputs = {
    "resistance": rh.distribution("lognormal", mean=500, cov=0.08),
    "load": rh.distribution("lognormal", mean=200, cov=0.2),
    "factor": 1.0,
}
problem = rh.Problem(lambda x: x[:, 0] - x[:, 2] * x[:, 1], inputs=inputs, on_nan="raise")
"""
JOB = """repetitions = 2
store = "{name}.zarr"
problem = "model.py"

[[method]]
{method}

[cluster]
kind = "serial"
"""
SCRIPT = """import numpy as np
from scipy import stats

import rarehpc as rh


def accident(chance=1e-4, **more):
    inputs = {"R": stats.norm(10, 1), "S": stats.norm(3, 1), "B": stats.bernoulli(chance)}
    return rh.Problem(lambda x: x[:, 0] - x[:, 1] - 5 * x[:, 2], inputs=inputs, **more)


def patchy(on_nan="safe"):
    return rh.Problem(lambda u: np.where(u[:, 1] > 2.5, np.nan, 4 - u[:, 0]), 2, on_nan=on_nan)


def beam(store, **options):
    return rh.estimate("model.py", store=store, seed=1, **options)


CALLS = {
    "file": lambda store: beam(store, max_calls=60),
    "script": lambda store: rh.estimate(accident(), max_calls=150, store=store, seed=1),
    "patchy": lambda store: rh.estimate(patchy(), "sus", samples=200, store=store, seed=1),
    "curve": lambda store: rh.curve("model.py", [1.0, 1.2], "factor", max_calls=100, store=store, seed=1),
    "solve-for": lambda store: rh.solve_for(
        "model.py", "load.mean", (150, 300), beta=3.5, max_calls=100, store=store, seed=1
    ),
    "job": lambda store: rh.run_study("job.toml", store=store, progress=False),
    "half-learning": lambda store: beam(store, max_calls=100),
    "half-sampling": lambda store: beam(store, method="sus", samples=100),
    "half-job": lambda store: rh.run_study("half-job.toml", store=store, progress=False),
}
"""
STOPS = {"half-learning": 30, "half-sampling": 200, "half-job": 90}  # after so many solves
VARIANCES = math.log(1 + 0.08**2), math.log(1 + 0.2**2)
BETA = (math.log(500 / 200) - VARIANCES[0] / 2 + VARIANCES[1] / 2) / math.sqrt(sum(VARIANCES))  # of MODEL, exactly


def figures(answer):
    """Of what any of the calls returns."""
    if isinstance(answer, rh.Result | rh.Curve | rh.Solution):
        return json.loads(json.dumps(answer.to_dict(), default=lambda number: number.tolist()))
    return {name: answer[name].values[0].tolist() for name in ("probability", "cov", "calls")}


def stop_after(solves, call, store):
    made, real = 0, Evaluator._call

    def counted(self, name, function, u, *more):
        nonlocal made
        if made >= solves:
            signal.raise_signal(signal.SIGTERM)
        made += len(u)
        return real(self, name, function, u, *more)

    with patch.object(Evaluator, "_call", counted), contextlib.suppress(rh.RarehpcError):
        call(store)
    return len(rh.open_solves(store))


def write_stores():
    Path("model.py").write_text(MODEL)
    Path("script.py").write_text(SCRIPT)
    Path("job.toml").write_text(JOB.format(name="job", method='name = "sus"\nsamples = 200'))
    Path("half-job.toml").write_text(JOB.format(name="half-job", method='name = "auto"\nmax_calls = 60'))
    expected = {}
    for name, call in runpy.run_path("script.py")["CALLS"].items():
        answer = call(f"{name}.zarr")
        expected[name] = {"answer": figures(answer)}
        if name == "file":
            answer.save("result.npz")
        if name in STOPS:
            shutil.rmtree(f"{name}.zarr")
            expected[name]["solved"] = stop_after(STOPS[name], call, f"{name}.zarr")
    Path("expected.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    archive = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as folder, patch("socket.gethostname", lambda: "host"):
        os.chdir(folder)
        write_stores()
        shutil.make_archive(str(archive.with_suffix("")), "zip", folder)
