"""Runs that learn a solver's outputs: going on after a stop, and answering from the store."""

import signal
from pathlib import Path

import numpy as np
import pytest

import rarehpc as rh
from frames import INPUTS, LIMITS, SOLVES, STORE, problem, sample
from rarehpc import extend
from rarehpc.model.outputs import unpack
from support import started, wait_for, write

pytestmark = pytest.mark.usefixtures("folder")

SLOW_FILE = """
    import time
    from pathlib import Path
    import numpy as np
    import rarehpc as rh

    def shaken(mass, stiffness):
        with (Path(__file__).parent / "calls").open("a") as log:
            log.write(".")
        time.sleep(0.15)
        history = np.sin(np.linspace(0, 20, 10_000)) * mass / stiffness
        return {"peak": history.max(), "history": history}

    def problem(allowed=2.0):
        inputs = {name: rh.distribution("lognormal", mean=1, cov=0.1) for name in ("mass", "stiffness")}
        return rh.Problem(rh.Solver(shaken), inputs=inputs, limits={"sway": f"{allowed} - peak"})
"""


@pytest.mark.usefixtures("own_methods")
@pytest.mark.parametrize("keep_solves", [True, False])
def test_a_run_gets_its_outputs_again_after_a_stop(keep_solves, monkeypatch):
    def patchy(fc, fy, span):
        SOLVES.append(fc)
        if Path("stop").exists() and fc == last[0]:
            signal.raise_signal(signal.SIGINT)
        return {"history": np.full(200, fc), "shear": fy} if fc > 29 else float("nan")

    def asking(shape, options, rng, trace):
        for first in -3, -1, 1:
            points = np.outer([first, first + 1.5], [1, 0.5, 0])
            rows = yield extend.Request(points, 0, tolerant=True, components=True, outputs=True)
            outputs = unpack(rows[:, 1:], shape.limits.outputs)
            trace.step("seen", margins=rows[:, 0], ends=outputs["history"][:, -1] if outputs else [])
        return extend.binomial(1, 10)

    extend.register_method("asking", asking)
    solved = rh.Problem(rh.Solver(patchy), inputs=INPUTS, limits={"a": "shear - max(history)"}, on_nan="safe")
    last = solved.to_physical([2.5, 1.25, 0])[0]
    job = {"problem": solved, "method": {"name": "asking"}, "keep_solves": keep_solves, "cluster": {"kind": "serial"}}
    monkeypatch.setattr("rarehpc.engine.journal._CHEAPER_THAN_DISK", 0)
    expected = rh.run_study(job, store="undisturbed.zarr", progress=False).history.item()
    Path("stop").touch()
    with pytest.raises(rh.RarehpcError, match="Ctrl-C"):
        rh.run_study(job, store=STORE, progress=False)
    Path("stop").unlink()
    before = len(SOLVES)
    assert rh.run_study(job, store=STORE, progress=False).history.item() == expected
    assert len(SOLVES) - before <= 3  # the last request, and a second try of a solve without a value
    assert f"{last[0]}" in expected


def test_an_unchecked_answer_solves_nothing_and_follows_the_store(monkeypatch):
    def answer(**options):
        return rh.estimate(problem(LIMITS | {"strength": "shear - 0.9 * lateral"}), store=STORE, **options)

    sample(problem(), samples=15)
    before = len(SOLVES)
    with monkeypatch.context() as patch:
        patch.delattr("rarehpc.cluster.opening.open_dask_pool")
        first = answer(max_calls=0, workers=2)
    assert (first.status, first.calls, len(SOLVES)) == ("unchecked", 0, before)
    checked = answer(max_calls=40)
    assert 0 < checked.calls == len(SOLVES) - before
    assert answer(max_calls=0).probability != first.probability
    assert answer(max_calls=40).probability == checked.probability


@pytest.mark.slow
def test_a_changed_question_that_is_killed_on_workers_goes_on_from_the_rows_that_it_had(capfd):
    def calls():
        return Path("calls").stat().st_size

    write("model.py", SLOW_FILE)
    sample(rh.load_problem("model.py"), samples=8)
    arguments = "estimate", "model.py", "--set=allowed=1.8", "--set=max_calls=60", "--set=rel_error=0.002"
    with started(*arguments, f"--store={STORE}", "--workers=2") as process:
        wait_for(lambda: len(rh.open_solves(STORE)) >= 12, 300)
        process.kill()
    sample(rh.load_problem("model.py"), samples=5, seed=2)
    kept, before = len(rh.open_solves(STORE, case=1)), calls()
    result = rh.estimate(rh.load_problem("model.py", allowed=1.8), max_calls=60, rel_error=0.002, seed=1, store=STORE)
    assert "other points" not in capfd.readouterr().err
    assert kept < result.calls == len(rh.open_solves(STORE, case=1)) <= kept + calls() - before
    np.testing.assert_array_equal(rh.open_output(STORE, "history").max("history_0"), rh.open_solves(STORE).peak)
