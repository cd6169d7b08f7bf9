"""Each starter is written, and run as a user would run it."""

import contextlib
import os
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import pytest
from scipy import integrate, special

import rarehpc as rh
from rarehpc.bundled import bundled
from rarehpc.job.job import load_job
from support import command, wait_for

pytestmark = pytest.mark.usefixtures("folder")

LOAD, MODULUS = rh.distribution("gumbel", mean=10e3, cov=0.2), rh.distribution("lognormal", mean=210e9, cov=0.05)
SAG = 5 * 6**4 / (384 * 8e-5)  # times load / modulus
U = np.array([[0.0, 0.0], [4.0, -1.0], [-2.0, 3.0]])
MARGINS = 0.024 - SAG * LOAD.ppf(special.ndtr(U[:, 0])) / MODULUS.ppf(special.ndtr(U[:, 1]))
SERIAL = "--set=cluster.kind=serial"


def run_starter(capfd, kind, *flags):
    status, _, errors = command(capfd, "run", "job.toml", *flags)
    assert status == 0, errors
    results = rh.open_results(f"results/{kind}.zarr")
    assert (results.status == "converged").all() and ((results.probability > 0) & (results.probability < 1)).all()
    return results


def beams_probability(limit):
    return integrate.quad(lambda e: LOAD.sf(limit * e / SAG) * MODULUS.pdf(e), 140e9, 300e9)[0]


def assert_is_right_from_150_solves(results):
    assert results.calls == 150
    assert abs(results.probability / beams_probability(0.024) - 1) < 4 * results.cov


def assert_is_the_beams_probability(results, limits):
    for estimates, limit in zip(results.probability.values, limits, strict=True):
        exact = beams_probability(limit)
        standard_error = estimates.std(ddof=1) / np.sqrt(len(estimates))
        assert abs(estimates.mean() - exact) < 4 * standard_error + 0.05 * exact < 0.6 * exact


def test_every_kind_is_offered(capfd):
    _, text, _ = command(capfd, "init", "--help")
    assert all(kind in text for kind in bundled("examples", "/"))
    status, _, errors = command(capfd, "init", "formulas")
    assert status == 2 and "Did you mean 'formula'" in errors


def test_nothing_is_overwritten(capfd):
    Path("model.py").write_text("mine")
    status, _, errors = command(capfd, "init")
    assert status == 2 and "model.py" in errors and "--folder" in errors
    assert [path.read_text() for path in Path().iterdir()] == ["mine"]
    assert command(capfd, "init", "--folder", "model.py")[0] == 2
    status, text, _ = command(capfd, "init", "Python", "--folder", "new/my study")
    assert status == 0 and "rarehpc run 'new/my study/job.toml'" in text
    assert len(load_job("new/my study/job.toml").cases) == 2


@pytest.mark.slow
def test_python_builds_its_state_once_in_each_worker(capfd, folder):
    command(capfd, "init")
    np.testing.assert_allclose(rh.load_problem("model.py").evaluate(U), MARGINS, atol=1e-6)
    with Path("beam.py").open("a") as helper:
        helper.write(
            "import os, pickle\n"
            "class Beam(Beam):\n"
            "    def __init__(self, span):\n"
            "        super().__init__(span)\n"
            "        try: pickle.dumps(self.factors)\n"
            f"        except TypeError: print(os.getpid(), file=open({str(folder / 'builds')!r}, 'a'), flush=True)\n"
        )
    flags = "--set=problem.limit=0.02", "--set=repetitions=16", "--set=method.samples=500"
    assert_is_the_beams_probability(run_starter(capfd, "python", *flags, "--set=cluster.placement=client"), [0.02])
    builders = Path("builds").read_text().split()
    assert 1 <= len(builders) == len(set(builders)) <= 2 and str(os.getpid()) not in builders


def test_formula(capfd):
    command(capfd, "init", "formula")
    results = run_starter(capfd, "formula", "--set=cluster.kind=serial", "--set=repetitions=40")
    assert_is_the_beams_probability(results, results.inputs_limit.values)
    np.testing.assert_allclose(load_job("job.toml").cases[1].model.problem.evaluate(U), MARGINS)


def test_levels_converge_and_auto_uses_the_coarse_ones(capfd):
    command(capfd, "init", "levels")
    problem = rh.load_problem("model.py")
    u = np.random.default_rng(0).standard_normal((50, problem.dim))
    coarse, middle, fine = (problem.evaluate(u, level) for level in range(3))
    assert np.abs(middle - fine).mean() < np.abs(coarse - fine).mean() / 4
    load, stiffness = problem.to_physical(0 * u[0])[0, :2]
    assert 0.024 - problem.evaluate(0 * u[0])[0] == pytest.approx(5 * load * 6**4 / 384 / stiffness, rel=1e-3)
    results = run_starter(capfd, "levels", SERIAL)
    assert results.calls_per_level.min() > 0 and results.cost < results.calls < 1500


@pytest.mark.dolfinx
def test_dolfinx_on_a_mesh_from_a_file(capfd):
    from rarehpc import fem

    dolfinx = fem.import_dolfinx()
    from mpi4py import MPI

    command(capfd, "init", "dolfinx")
    assert run_starter(capfd, "dolfinx", SERIAL).calls < 1500
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, "part.xdmf", "w") as file:
        file.write_mesh(dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [2, 1]], [24, 12]))
    problem = rh.load_problem("model.py", mesh_file="part.xdmf", limit=0)
    u = np.zeros(problem.dim)
    # The series solution of -laplace(t) = 1 on a 2 x 1 rectangle peaks at 0.11387.
    assert -problem.evaluate(u)[0] * problem.to_physical(u)[0, 0] == pytest.approx(0.11387, rel=0.01)
    assert [path.name for path in problem.files] == ["part.xdmf", "part.h5"]


def test_external(capfd):
    command(capfd, "init", "external")
    np.testing.assert_allclose(rh.load_problem("model.py").evaluate(U), MARGINS, atol=1e-10)
    assert_is_right_from_150_solves(run_starter(capfd, "external", SERIAL))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "reference"),
    [
        pytest.param("opensees", 4.19e-6, marks=pytest.mark.opensees),  # SORM; FORM is 1 % lower
        pytest.param("ngspice", 1.54e-6, marks=pytest.mark.ngspice),  # sampled to 1 % on polynomials that fit to 0.1 mV
    ],
)
def test_a_simulator_on_two_workers(capfd, kind, reference):
    command(capfd, "init", kind)
    results = run_starter(capfd, kind).squeeze()
    assert results.calls == 150 and results.warnings == ""
    assert abs(results.probability / reference - 1) < 4 * np.hypot(results.cov, 0.01)


@contextlib.contextmanager
def serving(script):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]

    def is_listening():
        assert server.poll() is None, "the server did not start"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen([sys.executable, script, str(port)], stdout=subprocess.DEVNULL) as server:
        try:
            wait_for(is_listening)
            yield server, f"http://127.0.0.1:{port}"
        finally:
            server.kill()


@pytest.mark.slow
def test_umbridge_with_a_store_tells_a_changed_limit_and_an_outage_from_an_edit(capfd, monkeypatch):
    pytest.importorskip("umbridge")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    command(capfd, "init", "umbridge")

    def sample(limit, **settings):
        served = rh.UMBridge(url, config={"span": 6}, parse=lambda y, _: {"sag": y[0]}, **settings)
        inputs = {"load": LOAD, "modulus": MODULUS, "inertia": 8e-5, "gap": 0.024}
        problem = rh.Problem(served, inputs=inputs, limits={"g": limit})
        return rh.estimate(problem, "mc", samples=5, seed=1, store="served.zarr")

    with serving("server.py") as (_, url):
        sample("gap - sag")
        with pytest.raises(rh.InputError, match=r"list its own as UMBridge\(inputs="):
            sample("0.02 - sag")
        assert sample("0.02 - sag", inputs=["load", "modulus", "inertia"]).calls == 5
    with pytest.raises(rh.ModelError, match=r"has no value now: .*cannot be reached"):
        sample("gap - sag")


@pytest.mark.slow
def test_umbridge_with_a_real_server(capfd, monkeypatch):
    pytest.importorskip("umbridge")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    command(capfd, "init", "umbridge")

    def evaluate(name="forward", config=None, **inputs):
        served = rh.UMBridge(url, name, config={"span": 6} if config is None else config)
        return rh.Problem(served, inputs={"load": LOAD} | inputs).evaluate([0.0])[0]

    with serving("server.py") as (server, url):
        assert {link.laddr.ip for link in psutil.Process(server.pid).net_connections()} == {"127.0.0.1"}
        problem = rh.load_problem("model.py", url=url)
        np.testing.assert_allclose(problem.evaluate(U), MARGINS)
        assert_is_right_from_150_solves(run_starter(capfd, "umbridge", SERIAL, f"--set=problem.url={url}"))

        served = partial(rh.UMBridge, url, config={"span": 6}, parse=lambda y, seen: {"sag": y[0], "seen": len(seen)})
        inputs = {"allowed": 0.024, "load": LOAD, "modulus": MODULUS, "inertia": 8e-5}
        named = rh.Problem(served(), inputs=inputs, limits={"g": "allowed - sag + (seen - 3)"})
        np.testing.assert_allclose(named.evaluate(U), MARGINS)
        sharing = served(inputs=["load", "modulus", "inertia"])
        named = rh.Problem(sharing, inputs=inputs, limits={"g": "allowed - sag + 0 * load"})
        np.testing.assert_allclose(named.evaluate(U), MARGINS)

        assert evaluate(modulus=1e-160, inertia=1e-160) == np.inf
        with pytest.raises(rh.ModelError, match="Did you mean 'forward'"):
            evaluate("foreward")
        with pytest.raises(rh.ModelError, match=r"sizes \[1, 2\], but the Problem has 1"):
            evaluate()
        with pytest.raises(rh.ModelError, match=r"answered '500.*server's log"):
            evaluate(config={}, modulus=1, inertia=1)
    with pytest.raises(rh.ModelError, match="cannot be reached"):
        problem.evaluate(U)
