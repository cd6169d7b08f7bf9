"""One costly run, as its user meets it: in a script, a terminal and a notebook."""

import os
import pty
import re
import subprocess
import sys
import time

import pytest

import rarehpc as rh
from counted import Counted
from studies import solves, write_study
from support import command, write

pytestmark = pytest.mark.usefixtures("folder")
PROGRESS = r"[\d,]+ solves at [\d.,]+/s, P = \S+ \(\S+ to \S+\), ETA \d:\d\d:\d\d"
SLEEPY = """
import time
import rarehpc as rh
problem = rh.Problem(lambda u: time.sleep({delay} * len(u)) or 2 - u[:, 0], dim=2)
"""


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize("progress", [None, True])
def test_an_interrupt_without_a_store_shows_the_estimate_so_far(progress, capfd):
    with pytest.raises(KeyboardInterrupt) as stop:
        rh.estimate(Counted(stop_at=3000, stop=interrupt).problem, rel_error=0.02, seed=1, progress=progress)
    assert re.search(rf"P = {stop.value.result.probability:.2e} \(.*give a store", capfd.readouterr().err)


def test_progress_changes_neither_the_result_nor_an_errors_cause(capfd):
    quiet = rh.estimate(Counted().problem, seed=1)
    assert capfd.readouterr().err == ""
    assert rh.estimate(Counted().problem, seed=1, progress=True) == quiet
    assert re.search(PROGRESS, capfd.readouterr().err)
    with pytest.raises(rh.ModelError) as failure:
        rh.estimate(rh.Problem(lambda u: 1 / 0, dim=1), progress=True)
    assert isinstance(failure.value.__cause__, ZeroDivisionError)


@pytest.mark.parametrize("options", [{}, {"method": "sus", "progress": True}, {"store": "a.zarr"}])
def test_a_run_without_learning_says_at_once_that_its_solves_are_slow(options, capfd):
    def slow(x):
        said.append(capfd.readouterr().err)
        if len(x) > 50 or "learn=True" in said[-1]:
            interrupt()
        time.sleep(0.1 * len(x))
        return x[:, 2] - x[:, 0]

    said = []
    with pytest.raises(KeyboardInterrupt):
        rh.estimate(Counted(slow).problem, **options)
    assert re.search(
        r"A solve takes \S+ s.* roughly [\d,]+ of them: \d:\d\d:\d\d on one worker.*learn=True", "".join(said)
    )


def test_a_fixed_time_for_each_call_is_not_taken_for_slow_solves(capfd):
    def g(x):
        time.sleep(0.3)
        return x[:, 2] - x[:, 0]

    with pytest.raises(KeyboardInterrupt):
        rh.estimate(Counted(g, stop_at=400, stop=interrupt).problem)
    assert "A solve takes" not in capfd.readouterr().err


def test_a_run_that_ends_without_an_estimate_exits_with_status_1(capfd):
    write_study(repetitions=1, method='name = "sus"\nmax_calls = 10')
    for arguments in ("run", "job.toml"), ("estimate", "model.py", "--method", "sus", "--set", "max_calls=10"):
        status, printed, errors = command(capfd, *arguments)
        assert (status, "sus" in printed) == (1, True)
        assert re.search("ended without an estimate.*Raise max_calls", errors)
    assert solves() == 0
    assert command(capfd, "run", "job.toml", "--set", "method.max_calls=100000")[0] == 0


@pytest.mark.slow
def test_progress_is_on_in_a_terminal():
    script = write(
        "script.py", SLEEPY.format(delay=0.001) + "rh.estimate(problem, 'mc', samples=1500, target_cov=0.01)"
    )
    screen, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "200"}
    with (
        subprocess.Popen([sys.executable, script], stderr=terminal, env=environment),
        os.fdopen(screen, "rb") as reader,
    ):
        os.close(terminal)
        shown = b""
        with pytest.raises(OSError):  # how a terminal says that it has closed
            while True:
                shown += reader.read1()
    assert re.search(r"solves at [\d.,]+/s, no estimate yet, ETA 0:", shown.decode())


@pytest.mark.slow
def test_a_script_with_a_lambda_uses_workers_and_a_store():
    call = "print(rh.estimate(problem, seed=1, workers=2, store='a.zarr', progress=True).calls)"
    script = write("script.py", SLEEPY.format(delay=0.001) + call)
    ended = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=300)
    assert (ended.returncode, ended.stdout) == (0, f"{len(rh.open_solves('a.zarr'))}\n"), ended.stderr
    assert re.search(PROGRESS + ".* 2 workers", ended.stderr)


@pytest.mark.slow
def test_a_notebook_shows_progress_and_goes_on_after_an_interrupt(folder):
    from jupyter_client.manager import KernelManager

    def run_cell(code, interrupt_at=None):
        messages = []

        def note(message):
            nonlocal interrupt_at
            messages.append(message["content"].get("text") or str(message["content"].get("data", "")))
            if interrupt_at and re.search(interrupt_at, messages[-1]):
                interrupt_at = None
                manager.interrupt_kernel()

        reply = client.execute_interactive(code, output_hook=note, timeout=300, stop_on_error=False)
        return reply["content"].get("ename"), "".join(messages)

    manager = KernelManager(ip="127.0.0.1", connection_file=str(folder / "kernel.json"))
    manager.start_kernel()
    client = manager.client()
    try:
        client.start_channels()
        client.wait_for_ready(120)
        call = "result = rh.estimate(problem, rel_error=0.02, seed=1, workers=2, store='a.zarr', progress=True)"
        error, shown = run_cell(SLEEPY.format(delay=0.005) + call, interrupt_at=PROGRESS)
        assert error == "KeyboardInterrupt"
        assert re.search(r"is saved.*So far: [\d,]+ solves, P = ", shown)
        kept = len(rh.open_solves("a.zarr"))
        error, more = run_cell(SLEEPY.format(delay=0) + call + "\nprint('calls', result.calls)")
        assert error is None
        assert 0 < kept < len(rh.open_solves("a.zarr")) == int(re.search(r"calls (\d+)", more)[1])
        error, of_study = run_cell("rh.run_study(dict(problem=problem, method='sus', store='b.zarr'), workers=1);")
        assert (error, "1 to run" in of_study) == (None, True)
        assert not re.search("ipywidgets|Warning|Traceback", shown + more + of_study)
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
