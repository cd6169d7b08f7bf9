"""Solvers in Python that crash or hang."""

import ctypes
import os
import signal
import subprocess
import sys
import threading
from multiprocessing.pool import ThreadPool
from pathlib import Path

import numpy as np
import psutil
import pytest

import rarehpc as rh
from rarehpc.connectors.supervision import process
from rarehpc.model.problem import attempt
from support import ROOT, wait_for, write
from unruly import EXACT, as_plain, as_solver, crash, hang, is_unlucky, processes, unruly_g

pytestmark = pytest.mark.usefixtures("folder")
POINTS = np.random.default_rng(0).standard_normal((60, 4))
SCRIPT = """
    import signal
    import rarehpc as rh
    from unruly import *

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job inherits it as ignored
    print(rh.estimate({problem}, "sus", samples=100, seed=1, {options}).calls)
"""


def is_gone(number):
    try:
        return psutil.Process(number).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def script(problem, options=""):
    write("script.py", SCRIPT.format(problem=problem, options=options))
    paths = os.pathsep.join([str(ROOT / "tests"), *sys.path])
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "script.py"], env=os.environ | {"PYTHONPATH": paths}, **pipes)


@pytest.mark.parametrize("form", [as_plain, as_solver])
@pytest.mark.parametrize(
    ("misbehave", "words"),
    [(crash, "crashed with SIGSEGV"), (hang, "timeout of 1 s"), (lambda: os._exit(3), "with status 3")],
)
def test_only_that_solve_is_lost_and_its_message_says_why(form, misbehave, words):
    def g(x):
        Path("processes").open("a").write(f"{os.getpid()}\n")  # noqa: SIM115
        if x[0] == 1.25:
            ctypes.CDLL(None).puts(b"the stiffness matrix is singular")
            misbehave()
        return x[0]

    outcome = attempt(form(g, timeout=1), [[first, 0, 0, 0] for first in (2, 3, 1.25, 4, 5)])
    np.testing.assert_allclose(outcome.components[:, 0], [2, 3, np.nan, 4, 5])
    for part in words, "a = 1.25", "the stiffness matrix is singular", '"missing"', "retries":
        assert part in outcome.errors[2]
    first, second = dict.fromkeys(processes())
    assert processes() == [first] * 3 + [second] * 2 and first != os.getpid()
    assert is_gone(first) and is_gone(second)


@pytest.mark.parametrize("form", [as_plain, as_solver])
@pytest.mark.parametrize(("meaning", "value"), [("fail", -np.inf), ("safe", np.inf)])
def test_a_crash_has_the_meaning_that_it_is_given(form, meaning, value):
    problem = form(lambda x: x[0] or crash(), meaning, timeout=60)
    assert problem.evaluate([[first, 0, 0, 0] for first in (1, 0, 2)]) == pytest.approx([1, value, 2])


@pytest.mark.parametrize("form", [as_plain, as_solver])
def test_each_kept_solve_has_the_message_of_its_own_crash(form):
    def g(x):
        return x[0] if x[0] < 1 else print(f"diverged at {x[0]:.6f}") or crash()

    rh.estimate(form(g, "fail", timeout=60), "mc", samples=60, seed=1, store="a.zarr")
    crashed = rh.open_solves("a.zarr").query("a >= 1")
    assert len(crashed) > 3 and all(f"diverged at {row.a:.6f}" in row.error for row in crashed.itertuples())


def test_a_vectorised_solver_loses_only_the_points_that_crash_it():
    def rows(u):
        return crash() if any(is_unlucky(point, 20) for point in u) else u[:, 0]

    is_lost = np.array([is_unlucky(point, 20) for point in POINTS])
    found = attempt(rh.Problem(rows, dim=4, timeout=60), POINTS).components[:, 0]
    assert is_lost.any()
    np.testing.assert_array_equal(found, np.where(is_lost, np.nan, POINTS[:, 0]))


def test_an_exception_keeps_the_process_and_names_its_line():
    outcome = attempt(as_plain(unruly_g(lambda: 1 / 0, one_in=10), timeout=60), POINTS)
    assert len(set(processes())) == 1
    assert "g raised ZeroDivisionError" in next(iter(outcome.errors.values()))


def test_a_function_needs_no_pickling_and_is_never_outdated():
    def g(u):
        with lock:
            return beta - u[:, 0]

    lock, problem = threading.Lock(), rh.Problem(g, dim=2, timeout=60)
    for beta in 2.0, 3.0:
        assert rh.estimate(problem, "form").beta == pytest.approx(beta)


def test_bad_settings_are_refused():
    for settings in {"timeout": 0}, {"retries": -1}, {"retries": 1.5}:
        with pytest.raises(rh.InputError, match="is not allowed"):
            as_plain(abs, **settings)
    with pytest.raises(rh.InputError, match="Give it to the Solver"):
        rh.Problem(rh.ExternalProgram("echo {{u0}}"), dim=1, timeout=5)


@pytest.mark.slow
def test_without_a_fork_the_function_is_sent_to_a_new_interpreter(monkeypatch):
    monkeypatch.setattr(process, "can_fork", lambda: False)
    model = "import os\nimport rarehpc as rh\n\ndef g(x):\n    return x[0] or os.abort()\n\n"
    write("model.py", model + "problem = rh.Problem(g, dim=1, vectorized=False, timeout=60)")
    outcome = attempt(rh.load_problem("model.py"), [[1], [0], [2]])
    np.testing.assert_array_equal(outcome.components[:, 0], [1, np.nan, 2])
    assert "SIGABRT" in outcome.errors[1] and "line 5" in outcome.errors[1]
    lock = threading.Lock()
    with pytest.raises(rh.InputError, match="cannot be sent to a process"):
        as_solver(lambda _: lock.locked(), "fail", timeout=60).evaluate(POINTS[0])


@pytest.mark.slow
@pytest.mark.parametrize("form", [as_plain, as_solver])
def test_a_solver_that_crashes_and_hangs_gives_the_probability(form):
    def g(x):
        if is_unlucky(x):
            hang() if is_unlucky(x, 3) else crash()
        return 6 - x[0] - x[1]

    result = rh.estimate(form(g, "missing", timeout=0.25), seed=1, rel_error=0.03)
    assert result.status == "converged" and result.probability == pytest.approx(EXACT, rel=0.15)
    assert "gave no value in" in result.warnings[0] and "Nothing shows" in result.warnings[0]


@pytest.mark.slow
def test_with_a_store_the_restart_does_not_die_again():
    problem = 'as_solver(unruly_g(crash), "missing")'
    with script(problem, 'store="a.zarr"') as first:
        assert "Run the same again" in first.communicate()[1] and first.returncode == -signal.SIGSEGV
    with script(problem, 'store="a.zarr"') as second:
        printed, said = second.communicate()
    assert second.returncode == 0 and "process of its own" in said and "singular" not in printed + said
    errors = rh.open_solves("a.zarr").error
    assert errors.str.contains("SIGSEGV.*singular").sum() == (errors != "").sum() > 0
    assert "has crashed" in Path("a.zarr/run/solving").read_text()


@pytest.mark.slow
def test_after_a_kill_a_g_that_cannot_have_a_process_goes_on_as_before():
    with ThreadPool(1) as pool:
        problem = rh.Problem(lambda u: np.array(pool.map(lambda point: 1 - point[0], u)), dim=1)
        rh.estimate(problem, "mc", samples=20, seed=1, store="a.zarr")
        Path("a.zarr/run/solving").touch()
        assert rh.estimate(problem, "mc", samples=50, seed=1, store="a.zarr").calls == 50
    assert not Path("a.zarr/run/solving").exists()


@pytest.mark.slow
def test_without_a_store_a_crash_leaves_advice():
    with script("as_plain(unruly_g(crash))") as run:
        assert "Give the Problem or Solver a timeout" in run.communicate()[1]


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_no_process_outlives_the_run(number):
    with script('as_plain(unruly_g(lambda: os.system("touch hangs; sleep 3600")), timeout=3600)') as run:
        wait_for(Path("hangs").exists)
        started = [child.pid for child in psutil.Process(run.pid).children(recursive=True)]
        run.send_signal(number)
    assert processes()[0] in started
    wait_for(lambda: all(map(is_gone, started)), 20)


@pytest.mark.slow
def test_on_workers_a_crash_gives_the_answer_of_a_serial_run():
    with script('as_plain(unruly_g(crash), "missing")', 'workers=2, store="a.zarr"') as run:
        printed, said = run.communicate()
    assert run.returncode == 0, said
    assert "singular" in Path("a.zarr/run/solver.log").read_text() and "singular" not in printed + said
    wait_for(lambda: all(map(is_gone, set(processes()))), 20)
    serial = rh.estimate(as_plain(unruly_g(crash), "missing", timeout=60), "sus", samples=100, seed=1)
    assert rh.open_results("a.zarr").probability.item() == serial.probability


@pytest.mark.slow
def test_the_threads_of_a_users_own_workers_keep_a_process_each():
    from distributed import Client

    problem = as_solver(unruly_g(crash), "missing", timeout=60)
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(**options, set_as_default=False) as client:
        result = rh.estimate(problem, "sus", samples=100, seed=1, client=client)
        wait_for(lambda: all(map(is_gone, set(processes()))), 20)  # although the workers stay
    assert len(set(processes())) <= 2 + result.history[-1]["count"] < result.calls / 10
    assert result.probability == rh.estimate(problem, "sus", samples=100, seed=1).probability
