import math
import os
import signal
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import rarehpc as rh
from counted import Counted
from rarehpc.engine.tasks import Repeat
from rarehpc.estimators.auto_options import AutoOptions
from rarehpc.estimators.methods import METHODS, Definition, find_method
from rarehpc.estimators.protocol import Estimate, Past, Request
from rarehpc.estimators.run import Run
from rarehpc.model.problem import shape_of
from studies import run, set_delay, solves, write_study
from support import started, wait_for, write

pytestmark = pytest.mark.usefixtures("folder")
CHECKS = 2  # solves that show that a function with no file is still the same


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


def test_the_same_call_again_is_free_and_gives_the_same_result():
    write_study()
    first = rh.estimate("model.py", store="a.zarr")
    again = rh.estimate("model.py", store="a.zarr")
    assert (again, solves()) == (first, first.calls)
    np.testing.assert_array_equal(again.failure_samples, first.failure_samples)
    next(Path("a.zarr/run").glob("result.*")).unlink()
    assert (rh.estimate("model.py", store="a.zarr"), solves()) == (first, first.calls)
    assert first == rh.estimate("model.py", seed=first.seed)


@pytest.mark.parametrize(
    ("method", "goals"),
    [
        pytest.param(
            "auto",
            [{"max_calls": 1500}, {"max_calls": 10**5}, {"rel_error": 0.01}, {"rel_error": 0.1}],
            marks=pytest.mark.slow,
        ),
        pytest.param("learning", [{"max_calls": 40}, {"max_calls": 70, "rel_error": 0.03}], marks=pytest.mark.slow),
        ("mc", [{"max_calls": 500}, {"max_calls": 2000}]),
        pytest.param("sus", [{"max_calls": 1500}, {}], marks=pytest.mark.slow),
    ],
)
def test_a_further_goal_pays_only_the_difference(method, goals):
    write_study()
    options = {"auto": {"learn": False}, "learning": {}}.get(method, {"method": method})
    results = [rh.estimate("model.py", seed=1, store="a.zarr", **options, **goal) for goal in goals]
    assert results[0].calls < results[-1].calls == solves() == len(rh.open_solves("a.zarr"))
    assert rh.estimate("model.py", seed=1, store="a.zarr", **options, **goals[0]).to_dict()["calls"] == results[0].calls
    assert results[-1].calls == solves()


@pytest.mark.slow
def test_gradients_are_not_paid_for_twice():
    def gradient(u):
        asked.append(len(u))
        return np.column_stack([-np.ones(len(u)), 0.2 * u[:, 1] - 0.1])

    asked, problem = [], rh.Problem(lambda u: 3 - u[:, 0] + 0.1 * (u[:, 1] - 0.5) ** 2, dim=2, gradient=gradient)
    first = rh.estimate(problem, "form", max_calls=4, seed=1, store="a.zarr")
    second = rh.estimate(problem, "form", seed=1, store="a.zarr")
    assert 0 < first.gradient_calls < second.gradient_calls == sum(asked)
    assert second.probability == rh.estimate(problem, "form", seed=1).probability


@pytest.mark.slow
def test_another_seed_is_an_independent_run_beside_the_first():
    write_study()
    first, second = (rh.estimate("model.py", "sus", seed=seed, store="a.zarr") for seed in (1, 2))
    assert solves() == first.calls + second.calls
    assert rh.open_results("a.zarr").estimate_seed.values.tolist() == [1, 2]
    assert second == rh.estimate("model.py", "sus", seed=2)


@pytest.mark.slow
def test_a_job_goes_on_in_each_repetition_and_they_stay_apart():
    write_study(repetitions=3, method='name = "auto"\nrel_error = 0.1')
    run(keep_solves=True)
    results = run(keep_solves=True, method__rel_error=0.02, repetitions=4)
    assert results.rel_error.values.tolist() == [0.1, 0.02]
    assert (results.cov[1] <= 0.02).all()
    table = rh.open_solves("out.zarr")
    assert solves() == results.calls[1].sum() == len(table)
    assert table.groupby("repetition").first().u0.nunique() == 4
    assert table[table.u0 != 0].groupby("u0").repetition.nunique().max() == 1


@pytest.mark.slow
def test_the_cases_of_one_sweep_stay_independent():
    write_study(repetitions=1, method='name = "mc"\nmax_calls = 100')
    run(keep_solves=True)
    run(keep_solves=True, method__max_calls=[200, 300])
    table = rh.open_solves("out.zarr")
    assert table.groupby("case").size().tolist() == [100, 100, 300]
    assert not table.duplicated(["u0", "u1"]).any()


@pytest.mark.slow
def test_a_run_that_learnt_goes_on_learning_whatever_its_budget():
    write_study()
    rh.estimate("model.py", max_calls=40, rel_error=0.2, seed=1, store="a.zarr")
    for _ in range(2):
        assert rh.estimate("model.py", rel_error=0.1, seed=1, store="a.zarr").calls == solves()
    assert rh.open_results("a.zarr").sizes["case"] == 2


def test_an_interrupt_keeps_the_work_and_shows_the_estimate_so_far(capfd):
    model, options = Counted(stop_at=3000, stop=ctrl_c), {"rel_error": 0.02, "seed": 1}
    with pytest.raises(KeyboardInterrupt) as interrupt:
        rh.estimate(model.problem, store="a.zarr", **options)
    so_far = interrupt.value.result
    assert so_far.status == "interrupted"
    assert f"{model.solves:,} solves, P = {so_far.probability:.2e} (" in capfd.readouterr().err
    result = rh.estimate(model.problem, store="a.zarr", **options)
    assert model.solves == result.calls + CHECKS
    assert result == rh.estimate(model.problem, **options)


@pytest.mark.parametrize(
    "edited",
    [
        Counted(lambda x: x[:, 2] - 1.001 * x[:, 0]),
        Counted(lambda x: x[:, 2] - x[:, 0] - 0.1 * (x[:, 2] - x[:, 0] < 0.1)),
    ],
    ids=["everywhere", "near failure"],
)
def test_a_changed_function_is_refused(edited):
    options = {"method": "sus", "samples": 100, "seed": 1, "store": "a.zarr"}
    rh.estimate(Counted().problem, **options)
    before = rh.open_solves("a.zarr")
    with pytest.raises(rh.InputError, match=r"has changed.*accept_edits=True"):
        rh.estimate(edited.problem, **options)
    assert rh.open_solves("a.zarr").equals(before)


@pytest.mark.slow
def test_a_changed_file_is_refused_although_no_run_has_finished():
    text = "import rarehpc as rh\nproblem = rh.Problem(lambda u: {} - u[:, 0] + 0 * (1 // int(u.max() < 2.5)), dim=1)"
    write("model.py", text.format("nothing"))
    with pytest.raises(rh.ModelError, match="NameError"):
        rh.estimate("model.py", "sus", seed=1, store="a.zarr")
    write("model.py", text.format(3))  # no solve had a value, so this edit is free
    with pytest.raises(rh.ModelError, match="ZeroDivisionError"):
        rh.estimate("model.py", "sus", seed=1, store="a.zarr")
    assert not rh.open_solves("a.zarr").error.str.contains("NameError").any()
    write("model.py", "import rarehpc as rh\nproblem = rh.Problem(lambda u: 3 - u[:, 0], dim=1)")
    with pytest.raises(rh.InputError, match="has changed"):
        rh.estimate("model.py", "sus", seed=1, store="a.zarr")
    assert rh.estimate("model.py", "sus", seed=1, store="a.zarr", accept_edits=True).status == "converged"


def test_a_dict_with_a_problem_is_a_job_and_its_function_is_checked():
    job = {"problem": Counted().problem, "method": {"name": "sus", "samples": (100, 200)}, "store": Path("a.zarr")}
    job |= {"repetitions": 2, "cluster": {"kind": "serial"}}
    results = rh.run_study(job, progress=False)
    assert (results.samples.values.tolist(), int(results.done.sum())) == ([100, 200], 4)
    assert job["method"] == {"name": "sus", "samples": (100, 200)}
    same = Counted()
    assert rh.run_study(job | {"problem": same.problem}, progress=False).done.sum() == 4
    assert same.solves == CHECKS
    with pytest.raises(rh.InputError, match="has changed"):
        rh.run_study(job | {"problem": Counted(lambda x: x[:, 2] - 2 * x[:, 0]).problem}, progress=False)


def test_a_learner_that_asks_for_other_points_goes_on_from_all_its_solves(monkeypatch, capfd):
    """The estimator stands for one whose fits, and so its later points, depend on the processor."""

    def fickle(shape, options, rng, trace):
        handed.append(sum(len(solves.points) for solves in trace.past.paid))
        seen = [solves.components[:, 0] for solves in trace.past.paid]
        for number in range(10 - handed[-1] // 10):
            points = rng.standard_normal((10, shape.dim)) + processor * (number > 0)
            seen.append((yield Request(points, 0, components=True))[:, 0])
        return Estimate(float(np.concatenate(seen).sum()), 1.0)

    monkeypatch.setitem(METHODS, "auto", Definition("", fickle, AutoOptions))
    monkeypatch.setattr("rarehpc.job.cases.own_method_digest", lambda _: None)
    handed, paid = [], 0
    for rounding, stop_at in (0.0, 30), (0.01, 20), (0.01, 20), (0.02, 10):
        processor = rounding
        model = Counted(stop_at=stop_at, stop=ctrl_c)
        with pytest.raises(KeyboardInterrupt):
            rh.estimate(model.problem, max_calls=100, seed=1, store="a.zarr", accept_edits=True)
        paid += model.solves
    model = Counted()
    result = rh.estimate(model.problem, max_calls=100, seed=1, store="a.zarr", accept_edits=True)
    table = rh.open_solves("a.zarr")
    assert handed == [0, 0, 30, 30, 30, 70, 70]
    assert result.calls == paid + model.solves == len(table) == table.load.nunique() == 100
    assert result.probability == pytest.approx(table.g.sum())
    assert capfd.readouterr().err.count("goes on from all the solves") == 2


def test_the_error_bars_of_continued_runs_hold():
    """Without the store, whose part is only to answer what was asked before. benchmarks/continued.py has it too."""
    problem, runs = rh.load_problem("linear", dim=2, beta=2), 40
    earlier, method = (
        find_method("auto", {"learn": False, **goal}) for goal in ({"max_calls": 1700}, {"rel_error": 0.03})
    )
    covered = 0
    for seed in range(runs):
        run = Run(method, shape_of(problem), np.random.default_rng(seed), Past(goals=(earlier.options,)))
        run.finish(problem)
        assert run.result().calls > 1700
        covered += run.result().interval[0] <= problem.reference <= run.result().interval[1]
    assert covered / runs > 0.95 - 3.5 * math.sqrt(0.95 * 0.05 / runs)


@pytest.mark.slow
def test_a_learning_run_that_is_killed_goes_on_on_another_processor():
    """OpenBLAS and NumPy can be told to use the instructions of an older one, which rounds differently."""
    write_study(delay=0.1)
    older = {"OPENBLAS_CORETYPE": "Nehalem", "NPY_DISABLE_CPU_FEATURES": "X86_V3 X86_V4 AVX2 FMA3 AVX512F"}
    arguments = "estimate", "model.py", "--seed=1", "--set=max_calls=120", "--store=a.zarr"
    for changes, enough in (older, 50), ({}, 80):
        with started(*arguments, env=os.environ | changes) as process:
            wait_for(lambda enough=enough: solves() >= enough, 300)
            process.kill()
    set_delay(0)
    kept, before = kept_count(), solves()
    result = rh.estimate("model.py", max_calls=120, store="a.zarr")
    assert kept > 0
    assert result.calls == kept_count() == kept + solves() - before
    assert abs(result.probability / stats.norm.sf(2.5) - 1) < 4 * result.cov


@pytest.mark.slow
def test_the_real_learner_answers_from_solves_that_it_cannot_replay(monkeypatch, capfd):
    options = {"max_calls": 120, "seed": 1, "store": "a.zarr", "accept_edits": True}
    first = Counted(stop_at=50, stop=ctrl_c)
    with monkeypatch.context() as other_version, pytest.raises(KeyboardInterrupt):
        other_version.setattr(Repeat, "stream", lambda *_: np.random.default_rng(2))
        rh.estimate(first.problem, **options)
    second = Counted()
    result, reference = rh.estimate(second.problem, **options), rh.estimate(Counted().problem, rel_error=0.01, seed=1)
    assert "goes on from all the solves" in capfd.readouterr().err
    assert result.calls == first.solves + second.solves <= 120
    assert abs(result.probability / reference.probability - 1) < 4 * math.hypot(result.cov, reference.cov) < 1


def kept_count():
    return len(rh.open_solves("a.zarr"))
