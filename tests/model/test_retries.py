import itertools
import json
import math
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
from scipy import stats

import rarehpc as rh
from rarehpc.model import retries
from unruly import INPUTS, as_plain, as_solver


@pytest.fixture(autouse=True)
def waits(monkeypatch):
    waited = []
    monkeypatch.setattr(retries, "sleep", waited.append)
    return waited


def licensed(every, how):
    def g(x):
        return how() if next(starts) % every == 0 else 1 - x[0]

    starts = itertools.count(1)
    return g


def sample(problem):
    result = rh.estimate(problem, "mc", samples=40, seed=1)
    return result.probability, result.calls, result.warnings


@pytest.mark.parametrize("form", [as_plain, as_solver])
@pytest.mark.parametrize("how", [lambda: math.nan, lambda: 1 / 0])
@pytest.mark.parametrize("meaning", ["raise", "fail", "bound", "missing"])
def test_a_fault_that_passes_leaves_no_trace(form, how, meaning):
    assert sample(form(licensed(5, how), meaning, retries=1)) == sample(form(licensed(math.inf, how), meaning))


def test_a_program_is_started_again(folder):
    command = f"echo >> {folder}/starts; test $(($(wc -l < {folder}/starts) % 5)) != 0 && echo {{{{u0}}}}"
    program = rh.ExternalProgram(command, shell=True, on_error="bound", retries=1, scratch="scratch")
    assert sample(rh.Problem(program, dim=1)) == sample(rh.Problem(lambda u: u[:, 0], dim=1))


def test_a_vectorised_solver_gets_only_the_points_without_a_value_again():
    def solver(a):
        sizes.append(len(a))
        return {"twice": np.where(np.arange(len(a)) % 2, np.nan, 2 * a)}

    sizes, points = [], np.arange(8.0)[:, None] / 4
    problem = rh.Problem(
        rh.Solver(solver, vectorized=True, retries=5), inputs={"a": stats.norm()}, limits={"g": "twice"}
    )
    np.testing.assert_allclose(problem.evaluate(points), 2 * points[:, 0], atol=1e-12)
    assert sizes == [8, 4, 2, 1]


def test_the_waits_grow_and_the_last_error_is_told(waits):
    with pytest.raises(rh.ModelError, match="ZeroDivisionError"):
        rh.Problem(lambda _: 1 / 0, inputs=INPUTS, retries=6).evaluate(np.zeros(4))
    assert waits == [0.25, 1, 4, 16, 60, 60]


def test_without_retries_passing_faults_end_the_run_soon_and_the_advice_works():
    def problem(**settings):
        def g(u):
            numbers = np.array([next(solves) for _ in u])
            return np.where((numbers > 100) & (numbers <= 120), np.nan, 6 - u[:, 0] - u[:, 1])

        solves = itertools.count(1)
        return rh.Problem(g, dim=4, **settings), solves

    plain, solves = problem()
    with pytest.raises(rh.ModelError, match="retries=2"):
        rh.estimate(plain, seed=1)
    assert next(solves) < 2000
    assert not rh.estimate(problem(retries=2)[0], seed=1).warnings


def test_a_server_is_asked_again_once_it_is_up(monkeypatch):
    pytest.importorskip("umbridge")

    class Doubling(BaseHTTPRequestHandler):
        def do_GET(self):
            self.answer({"protocolVersion": 1.0, "models": ["forward"]})

        def do_POST(self):
            asked = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            doubled = [[2 * number for number in vector] for vector in asked.get("input", [])]
            self.answer({"support": {"Evaluate": True}, "inputSizes": [1], "output": doubled})

        def answer(self, content):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps(content).encode())

    def start(_):
        server.server_activate()
        threading.Thread(target=server.serve_forever, daemon=True).start()

    with HTTPServer(("127.0.0.1", 0), Doubling, bind_and_activate=False) as server:
        server.server_bind()
        monkeypatch.setattr(retries, "sleep", start)
        served = rh.UMBridge(f"http://127.0.0.1:{server.server_port}", retries=1)
        assert rh.Problem(served, dim=1).evaluate([[1.5]]) == 3
        server.shutdown()
