"""A store never answers another question than the one asked. tests/model/test_statement.py has each kind of change."""

import signal
import time
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import rarehpc as rh
from counted import Counted
from rarehpc.estimators.methods import METHODS
from support import command, write

pytestmark = pytest.mark.usefixtures("folder")
MODEL = """
    import rarehpc as rh

    def problem(resistance=300.0):
        inputs = {{"resistance": resistance, "load": rh.distribution("gumbel", mean=200, cov={cov})}}
        return rh.Problem(lambda x: {g}, inputs=inputs)
"""
JOB = 'store = "a.zarr"\nproblem = "model.py"\n[[method]]\nname = "mc"\nsamples = 200\n[cluster]\nkind = "serial"'
WIDENED = "The input load was gumbel (mean 200, std 30), and is now gumbel (mean 200, std 60)."
COUNT = """
import numpy as np
from rarehpc.estimators.methods import METHODS, Definition
from rarehpc.estimators.protocol import Options, Request
from rarehpc.estimators.uncertainty import binomial

LIMIT = {limit}

def has_failed(g):
    return g <= LIMIT + {shift}

def count(shape, options, rng, trace):
    g = yield Request(rng.standard_normal((500, shape.dim)), shape.finest)
    return binomial(int(np.sum(has_failed(g))), 500)

METHODS["count"] = Definition("counting failures", count, Options)
"""
QUICKLY = {"method": "mc", "samples": 200, "seed": 1, "store": "a.zarr"}


def write_model(cov=0.15, g="x[:, 0] - x[:, 1]"):
    write("model.py", MODEL.format(cov=cov, g=g))


def patchy(on_nan):
    return rh.Problem(lambda u: np.where(u[:, 1] > 1, np.nan, 2 - u[:, 0]), 2, on_nan=on_nan)


def contents(store="a.zarr"):
    return {path: path.read_bytes() for path in Path(store).rglob("*") if path.is_file() and "run" not in path.parts}


@pytest.fixture
def add_count():
    yield lambda limit=0, shift=0: exec(COUNT.format(limit=limit, shift=shift), {})
    METHODS.pop("count", None)


def test_an_edited_distribution_is_refused_by_every_call_and_the_store_stays_as_it_is():
    write_model()
    first, before = rh.estimate("model.py", **QUICKLY), contents()
    write_model(cov=0.3)
    same = {"store": "a.zarr", "accept_edits": True}
    for call in (
        lambda: rh.estimate("model.py", **QUICKLY),
        lambda: rh.estimate("model.py", **QUICKLY, accept_edits=True),
        lambda: rh.estimate("model.py", seed=2, max_calls=50, **same),
        lambda: rh.estimate(rh.load_problem("model.py", resistance=310), **QUICKLY, accept_edits=True),
        lambda: rh.curve("model.py", [0, 10], max_calls=50, **same),
        lambda: rh.solve_for("model.py", "resistance", (200, 600), beta=3, max_calls=50, **same),
    ):
        with pytest.raises(rh.InputError) as refusal:
            call()
        assert WIDENED in str(refusal.value)
    assert contents() == before
    write_model(g="-(x[:, 1] - x[:, 0])")
    assert rh.estimate("model.py", **QUICKLY, accept_edits=True) == first


@pytest.mark.parametrize(
    "name", [pytest.param("run", marks=pytest.mark.slow), pytest.param("submit", marks=pytest.mark.slurm)]
)
def test_a_job_with_an_edited_distribution_is_refused(name, capfd):
    write_model()
    rh.run_study(write("job.toml", JOB), progress=False)
    write_model(cov=0.3)
    status, _, errors = command(capfd, name, "job.toml", "--accept-edits")
    assert status == 2
    assert WIDENED in " ".join(errors.split())


@pytest.mark.slow
def test_a_distribution_from_outside_the_file_is_noticed(monkeypatch):
    write_model(cov='float(__import__("os").environ["COV"])')
    monkeypatch.setenv("COV", "0.15")
    rh.estimate("model.py", **QUICKLY)
    monkeypatch.setenv("COV", "0.3")
    with pytest.raises(rh.InputError, match="The input load was"):
        rh.estimate("model.py", **QUICKLY)


def test_a_rare_state_of_a_script_is_noticed():
    def accident(chance):
        return rh.Problem(lambda x: 2 - x[:, 0] - 5 * x[:, 1], inputs={"S": stats.norm(), "B": stats.bernoulli(chance)})

    rh.estimate(accident(1e-4), **QUICKLY)
    with pytest.raises(rh.InputError, match=r"B was bernoulli, with p = 0.0001 .* now bernoulli, with p = 0.01"):
        rh.estimate(accident(1e-2), **QUICKLY, accept_edits=True)


def test_another_meaning_of_nan_is_refused():
    rh.estimate(patchy("safe"), **QUICKLY)
    with pytest.raises(rh.InputError, match="on_nan was 'safe', and is now 'fail'"):
        rh.estimate(patchy("fail"), **QUICKLY, accept_edits=True)


@pytest.mark.slow
@pytest.mark.parametrize("meaning", ["bound", "safe"])
def test_the_advice_to_give_nan_a_meaning_works_with_the_same_store(meaning):
    with pytest.raises(rh.ModelError, match=f'on_nan=.*"{meaning}"'):
        rh.estimate(patchy("raise"), **QUICKLY)
    result = rh.estimate(patchy(meaning), **QUICKLY)
    assert result == rh.estimate(patchy(meaning), **QUICKLY | {"store": None})
    assert not rh.open_solves("a.zarr").query("error == ''").duplicated("u0").any()
    with pytest.raises(rh.InputError, match=f"on_nan was '{meaning}'"):
        rh.estimate(patchy("fail"), **QUICKLY)


@pytest.mark.slow
def test_a_further_goal_under_a_first_meaning_goes_on_once():
    with pytest.raises(rh.ModelError):
        rh.estimate(patchy("raise"), **QUICKLY, max_calls=300)
    result, solves = rh.estimate(patchy("safe"), **QUICKLY), rh.open_solves("a.zarr")
    assert result == rh.estimate(patchy("safe"), **QUICKLY | {"store": None}) == rh.estimate(patchy("safe"), **QUICKLY)
    assert rh.open_solves("a.zarr").equals(solves)


@pytest.mark.slow
@pytest.mark.parametrize("keep_solves", [True, False])
def test_a_finished_row_that_met_nan_is_run_again_under_its_first_meaning(keep_solves):
    def study(on_nan, store):
        problem = rh.Problem(lambda u: np.where(u[:, 1] > 2.8, np.nan, -u[:, 0]), 2, on_nan=on_nan)
        job = {"problem": problem, "method": {"name": "mc", "samples": 5000}, "cluster": {"kind": "serial"}}
        return rh.run_study(job | {"keep_solves": keep_solves}, store=store, progress=False).probability.item()

    assert study("raise", "a.zarr") > study("safe", "a.zarr") == study("safe", "b.zarr")


@pytest.mark.slow
def test_the_journal_of_another_distribution_is_not_replayed():
    def study(mean, store, stop_at=None):
        def g(x):
            time.sleep(1e-3 * len(x))  # the journal leaves out what is quicker to solve again
            return 4 - x[:, 0]

        model = Counted(g, stop_at, lambda: signal.raise_signal(signal.SIGTERM), inputs={"a": stats.norm(mean)})
        job = {"problem": model.problem, "method": {"name": "sus", "samples": 100}, "cluster": {"kind": "serial"}}
        return rh.run_study(job, store=store, accept_edits=True, progress=False).probability.item()

    with pytest.raises(rh.RarehpcError, match="Stopped"):
        study(0, "a.zarr", stop_at=200)
    assert Path("a.zarr/run/journal").exists()
    assert study(1, "a.zarr") == study(1, "b.zarr")


@pytest.mark.parametrize("edit", [pytest.param({"limit": 1}, marks=pytest.mark.slow), {"shift": 1}], ids=str)
def test_an_edited_method_is_a_new_case_that_goes_on_from_the_solves(edit, add_count):
    model = Counted()
    add_count()
    first = rh.estimate(model.problem, "count", seed=1, store="a.zarr")
    add_count(**edit)
    second = rh.estimate(model.problem, "count", seed=1, store="a.zarr", accept_edits=True)
    assert model.solves == 500
    assert first.probability < second.probability == rh.estimate(model.problem, "count", seed=1).probability
    add_count()
    assert rh.estimate(model.problem, "count", seed=1, store="a.zarr") == first
    assert len(set(rh.open_results("a.zarr").method_digest.values)) == rh.open_results("a.zarr").sizes["case"] == 2


@pytest.mark.slow
def test_an_edit_of_a_method_leaves_the_random_numbers_of_a_job_alone(add_count):
    job = {"problem": {"name": "linear", "beta": 1.0}, "method": "count", "cluster": {"kind": "serial"}}
    for limit in 0, 1e-300:
        add_count(limit)
        results = rh.run_study(job, store="a.zarr", progress=False)
    assert results.probability[0, 0] == results.probability[1, 0] > 0
