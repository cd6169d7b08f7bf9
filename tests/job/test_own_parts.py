"""A user's own method or surrogate, named by its file in a job or on the command line."""

import json
import threading
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import rarehpc as rh
from own_parts import write_method, write_surrogates
from rarehpc import extend
from rarehpc.estimators.methods import METHODS, find_method
from rarehpc.job.job import load_job
from rarehpc.model.problem import shape_of
from rarehpc.results.view import StudyView
from rarehpc.study.forecast import expected_cost
from support import command, started, write

pytestmark = pytest.mark.usefixtures("folder", "own_methods")
PROBLEM = {"name": "linear", "dim": 2, "beta": 2.0}
ESTIMATE = ["estimate", "linear", "--set=dim=2", "--set=beta=2", "--seed=1", "--json"]
HEAD = 'repetitions = 2\nproblem = { name = "linear", dim = 2, beta = 2.0 }\n'


def job_of(method, **tables):
    return {"problem": PROBLEM, "method": method, "cluster": {"kind": "serial"}, **tables}


def key_of(method, **tables):
    (case,) = load_job(job_of(method, **tables)).cases
    return case.key


def assert_is_right(printed):
    result = json.loads(printed)
    assert abs(np.log(result["probability"] / stats.norm.sf(2))) < 4 * result["cov"]
    return result


def test_a_methods_file_serves_the_commands(capfd):
    write_method("methods")
    status, printed, errors = command(capfd, *ESTIMATE, "--method=methods/wide.py", "--set=samples=900")
    assert status == 0, errors
    assert [assert_is_right(printed)[name] for name in ("method", "calls")] == ["wide", 900]
    listed = command(capfd, "list", "methods/wide.py")[1]
    assert "Sampling from a wider normal." in listed and "spread=2.0" in listed and "sus" not in listed


def test_a_problems_file_may_register_the_method(capfd):
    write_method()
    write("model.py", "import rarehpc as rh, wide\nproblem = rh.Problem(lambda u: 2 - u[:, 0], 2)")
    assert_is_right(command(capfd, "estimate", "model.py", "--method=wide", "--seed=1", "--json")[1])
    assert key_of("wide", problem="model.py") == key_of("wide.py", problem="model.py")


def test_files_start_from_the_jobs_folder_and_overrides_find_the_methods_options():
    write_method("study/parts")
    write_surrogates("study/parts")
    methods = """method = ['parts\\wide.py:wide', "form", { name = "auto", surrogate = "parts/fits.py:made" }]"""
    job = write("study/job.toml", HEAD + methods)
    wide, _, auto = load_job(job, {"method.spread": 3, "method.wide.samples": 50}).cases
    assert (wide.method.options.spread, wide.method.options.samples) == (3, 50)
    assert auto.learns and auto.record(1).options["surrogate"].startswith("fits.py:made ")


def test_an_edit_of_a_methods_code_helper_or_default_is_a_new_case_and_a_comment_is_not():
    def run():
        return rh.run_study(job_of("wide.py"), store="a.zarr", progress=False)

    path = write_method()
    first = key_of("wide.py")
    write(path, "# a remark\n" + path.read_text())
    assert key_of("wide.py") == key_of("wide") == first
    write(path, path.read_text().replace("g <= SHIFT", "g < SHIFT"))
    assert key_of("wide.py") != first
    for edit in {}, {"shift": 1}, {"spread": 3.0}, {}:
        write_method(**edit)
        results = run()
    assert len(set(results.probability.values.ravel())) == results.sizes["case"] == 3


def test_an_edited_default_goes_on_from_the_kept_solves():
    for spread in 2.0, 3.0:
        write_method(spread=spread)
        stored = rh.estimate("linear", "wide.py", seed=1, store="a.zarr")
    assert stored.probability == rh.estimate("linear", "wide.py", seed=1).probability


def test_a_store_says_which_labels_are_the_methods():
    write_method()
    job = job_of({"name": "wide.py", "spread": [2, 3]}, problem=PROBLEM | {"beta": [1.0, 2.0]})
    rh.run_study(job, store="a.zarr", progress=False)
    del METHODS["wide"]
    view = StudyView("a.zarr")
    assert (view.swept_in_problem, view.swept_in_method) == (["beta"], ["spread"])


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("missing.py", "Cannot read the method file"),
        ("shifts.py", "registers no method"),
        ("broken.py", r"does not run: ZeroDivisionError.*line 1"),
        ("two.py", "registers a, b. Name one, as in two.py:a"),
        ("wide.py:wider", "Did you mean 'wide'"),
        ("narrow", "path of a .py file"),
        ({"name": "wide.py", "spreat": 1}, "Did you mean 'spread'"),
        ({"name": "auto", "surrogate": "forest"}, "FILE.py:NAME"),
        ({"name": "auto", "surrogate": "missing.py:forest"}, "Cannot read the surrogate file"),
        ({"name": "auto", "surrogate": "fits.py:forest"}, "does not define `forest`. Name one of Plane, surrogate"),
        ({"name": "auto", "surrogate": "fits.py:number"}, "`number` gives 3"),
        ({"name": "auto", "surrogate": "fits.py:needy"}, "from no arguments"),
    ],
)
def test_a_wrong_file_or_name_is_explained(method, message):
    write_method()
    write_surrogates()
    write("broken.py", "1 / 0")
    write("two.py", "from rarehpc import extend\nfor name in 'ab': extend.register_method(name, lambda *_: None)")
    with pytest.raises(rh.InputError, match=message):
        load_job(job_of(method))


def test_a_surrogate_is_known_by_its_parameters_and_code_and_not_by_its_name():
    def key(name):
        return key_of({"name": "auto", "surrogate": name})

    write_surrogates()
    first = key("fits.py")
    assert key("./fits.py:made") == key("fits.py:Plane") == first != key("fits.py:damped")
    write_surrogates(deviation=0.1)
    assert key("fits.py") != first


def test_regressors_of_scikit_learn_are_told_apart_by_what_they_hold_but_not_by_a_fit():
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import FunctionTransformer

    def model(transform=np.sin, scale=1.0):
        return make_pipeline(FunctionTransformer(transform), GaussianProcessRegressor(kernels.RBF(scale, "fixed")))

    models = [model(), model(np.cos), model(lambda u: u**2), model(lambda u: u**3), model(scale=1.0001)]
    keys = [key_of({"name": "auto", "surrogate": one}) for one in [*models, model().fit(np.eye(2), [0, 1])]]
    assert len(set(keys)) == len(models) and keys[-1] == keys[0]


def test_a_surrogates_file_serves_the_command_line_with_a_store(capfd):
    write_surrogates()
    for name in "made", "surrogate":
        status, printed, errors = command(capfd, *ESTIMATE, f"--set=surrogate=fits.py:{name}", "--store=a.zarr")
        assert status == 0, errors
    assert len(rh.open_solves("a.zarr")) == assert_is_right(printed)["calls"]
    assert "surrogate = fits.py:surrogate " in command(capfd, "summary", "a.zarr")[1]


def test_a_surrogate_from_a_file_reaches_a_curve():
    write_surrogates()
    (case,) = load_job(job_of({"name": "auto", "surrogate": "fits.py"}, curve={"values": [0, 1]})).cases
    assert type(case.method.options.surrogate.regressor).__name__ == "Plane"
    assert [file.path.name for file in case.method.files] == ["fits.py"]


def test_the_forecast_of_lines_follows_its_goal():
    problem = rh.load_problem("linear")
    for rel_error in 0.05, 0.005:
        lines, auto = (find_method(name, {"rel_error": rel_error}) for name in ("lines", "auto"))
        assert expected_cost(lines, shape_of(problem)) == expected_cost(auto, shape_of(problem))
    assert expected_cost(lines, shape_of(problem), extend.Estimate(1e-4, cov=0.01), cost=1000) == pytest.approx(4000)


@pytest.mark.slow
@pytest.mark.parametrize("placement", ["client", "workers"])
def test_workers_give_what_one_process_does_and_any_process_reads_the_store(placement):
    write_method("study")
    write_surrogates("study")
    methods = 'method = ["wide.py", "lines", { name = "auto", surrogate = "fits.py:damped", max_calls = 60 }]'
    write("study/job.toml", f'{HEAD}{methods}\n[cluster]\nworkers = 2\nplacement = "{placement}"')
    with started("run", "study/job.toml", "--store=a.zarr") as process:
        errors = process.communicate()[1]
    assert process.returncode == 0, errors
    serial = rh.run_study("study/job.toml", store="b.zarr", overrides={"cluster": {"kind": "serial"}}, progress=False)
    np.testing.assert_allclose(rh.open_results("a.zarr").probability, serial.probability, rtol=1e-6)
    if placement == "workers":
        Path("study").rename("gone")
        for name in "status", "summary", "report":
            with started(name, "a.zarr") as process:
                printed, errors = process.communicate()
            assert process.returncode == 0, errors
            assert name != "summary" or "wide" in printed
        page = next(Path().rglob("*.html")).read_text()
        assert all(word in page for word in ("wide", "lines", "fits.py:damped"))


@pytest.mark.slow
def test_a_method_that_has_no_file_goes_to_workers_or_says_why_not():
    def register(lock):
        class CountOptions(extend.Options):
            samples: extend.Samples = 300

        @extend.register_method("count", options=CountOptions)
        def count(shape, options, rng, trace):
            g = yield extend.Request(rng.standard_normal((options.samples, shape.dim)), shape.finest)
            trace.step("batch", is_guarded=lock is not None)
            return extend.binomial(int(np.sum(g <= 0)), options.samples)

    def run(store, **cluster):
        job = job_of("count", cluster=cluster, repetitions=20)
        return rh.run_study(job, store=store, progress=False).probability.values.tolist()

    register(None)
    serial = run("a.zarr", kind="serial")
    assert run("b.zarr", workers=1, placement="workers") == serial
    register(threading.Lock())
    with pytest.raises(rh.InputError, match=r'cannot be sent to workers.*placement = "client"'):
        run("c.zarr", workers=1, placement="workers")
    assert run("c.zarr", workers=1) == serial
