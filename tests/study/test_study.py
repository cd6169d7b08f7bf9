import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import rarehpc as rh
from studies import assert_same_as_undisturbed, calls, done, run, solves, write_study
from support import started, wait_for, write

pytestmark = pytest.mark.usefixtures("folder")

SWEEP = """
    repetitions = 3
    seed = 1
    [problem]
    name = "diffusion-1d"
    finest_level = [2, 3]
    [[method]]
    name = "mlsis"
    samples = 200
    kernel = ["vmfn", "acs"]
    [[method]]
    name = "mlsus"
    samples = 200
    [cluster]
    kind = "serial"
"""


@pytest.fixture(scope="module")
def scheduler():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        yield {"cluster__kind": "external", "cluster__address": cluster.scheduler_address}


@pytest.mark.parametrize("placement", ["client", "workers", "auto"])
@pytest.mark.slow
def test_estimates_depend_on_neither_workers_nor_placement(scheduler, placement):
    write("job.toml", SWEEP)
    expected = run(store="serial.zarr")
    assert len(np.unique(expected.probability)) == 18
    for store, cluster in ("one.zarr", {}), ("two.zarr", scheduler):
        found = run(store=store, cluster__placement=placement, **cluster)
        np.testing.assert_allclose(found.probability, expected.probability, rtol=1e-6)
        np.testing.assert_array_equal(found.calls_per_level, expected.calls_per_level)


def test_plain_xarray_opens_the_store():
    write("job.toml", SWEEP)
    results = run()
    plain = xr.open_zarr("results/job.zarr", consolidated=False)
    np.testing.assert_array_equal(plain.probability, results.probability)
    assert plain.method.values.tolist() == ["mlsis", "mlsis", "mlsus"] * 2
    assert plain.kernel.values.tolist() == ["vmfn", "acs", ""] * 2
    assert plain.finest_level.values.tolist() == [2, 2, 2, 3, 3, 3]
    assert {"problem", "reference", "samples"} <= set(plain.coords)
    assert (plain.attrs["format_version"], plain.attrs["job"]) == (1, Path("job.toml").read_text())
    assert plain.attrs["versions"]["numpy"] == np.__version__
    np.testing.assert_array_equal(plain.calls_per_level.sum("level"), plain.calls)
    assert json.loads(plain.history.values[0, 0])[0]["step"] == "temper"
    assert (plain.status.values == "converged").all()


@pytest.mark.slow
def test_solves_are_packed_and_run_on_the_workers(scheduler):
    write_study(repetitions=30)
    results = run(cluster__placement="client", **scheduler)
    assert os.getpid() not in {process for process, _ in calls()}
    assert solves() == results.calls.sum()
    requests = 30 * 10  # at least; the first and nine moves of the chains
    assert len(calls()) < requests / 2


def test_a_rerun_does_only_what_is_missing():
    write_study(repetitions=2)
    first = run()
    run()
    assert solves() == first.calls.sum()
    extended = run(repetitions=4, method__samples=[100, 200])
    assert solves() == extended.calls.sum()
    assert extended.samples.values.tolist() == [200, 100]
    np.testing.assert_array_equal(extended.probability[0, :2], first.probability[0])
    fresh = run(store="fresh.zarr", repetitions=4, method__samples=[100, 200])
    np.testing.assert_array_equal(extended.probability[::-1], fresh.probability)
    assert xr.open_zarr("out.zarr", consolidated=False).done.all()


def test_a_changed_option_is_a_case_of_its_own():
    write_study(repetitions=2)
    run()
    results = run(method__p0=0.2, repetitions=3)
    assert results.p0.values.tolist() == [0.1, 0.2]
    assert results.done.values.tolist() == [[True, True, False], [True, True, True]]
    assert results[["probability", "calls", "status"]].isel(case=0, repetition=2).isnull().to_dataarray().all()


def test_a_changed_seed_or_problem_file_is_refused():
    write_study(repetitions=2)
    before = run()
    with pytest.raises(rh.InputError, match="seed = 5, not 6"):
        run(seed=6)
    write("model.py", Path("model.py").read_text() + "# a remark\n")
    for change in {"repetitions": 3}, {"method__samples": 300}:
        with pytest.raises(rh.InputError, match=r"model\.py.*has changed"):
            run(**change)
    xr.testing.assert_identical(rh.open_results("out.zarr"), before)
    assert rh.run_study("job.toml", overrides={"repetitions": 3}, accept_edits=True, progress=False).done.sum() == 3


@pytest.mark.parametrize("placement", ["client", "workers"])
@pytest.mark.slow
def test_a_repetition_that_raises_is_recorded_and_the_others_finish(scheduler, placement):
    write_study(repetitions=30, problem='trouble = "raise"')
    with pytest.raises(rh.RarehpcError, match="ended in an error"):
        run(cluster__placement=placement, **scheduler)
    with pytest.raises(rh.RarehpcError):
        run(store="serial.zarr")
    results = rh.open_results("out.zarr")
    failed = results.status.values == "error"
    assert results.done.all()
    assert 0 < failed.sum() < 30
    np.testing.assert_array_equal(results.status, rh.open_results("serial.zarr").status)
    assert "ArithmeticError: the mesh is inverted" in results.warnings.values[failed][0]

    Path("mended").touch()
    before = solves()
    assert run().calls.values[failed].sum() == solves() - before
    assert_same_as_undisturbed()


@pytest.mark.slow
def test_a_solve_that_kills_its_worker_ends_as_an_error():
    cluster = 'kind = "local"\nworkers = 2\nplacement = "client"'
    write_study(
        repetitions=4, problem='trouble = ["none", "crash"]', method='name = "mc"\nsamples = 1500', cluster=cluster
    )
    with pytest.raises(rh.RarehpcError, match="g ended its process with status 1"):
        run()
    status = rh.open_results("out.zarr").status.values
    assert set(status[0]) == {"converged"}
    assert set(status[1]) == {"converged", "error"}


@pytest.mark.slow
def test_a_slow_task_holds_up_only_its_own_repetitions():
    cluster = 'kind = "local"\nworkers = 2\nplacement = "client"'
    # Each request outlasts a task, so that a task holds pieces of two repetitions at most.
    write_study(
        repetitions=8, delay=0.002, problem='trouble = "hang"', method='name = "mc"\nsamples = 600', cluster=cluster
    )
    with started("run", "job.toml") as study:
        wait_for(lambda: Path("hanging").exists() and done() >= 6, seconds=60)
        assert done() < 8
        Path("mended").touch()
        study.communicate(timeout=60)
    assert_same_as_undisturbed()


def test_a_worker_that_cannot_build_the_problem_ends_the_run(scheduler):
    write_study()
    write(
        "model.py",
        f"import os\nassert os.getpid() == {os.getpid()}, 'no licence here'\n" + Path("model.py").read_text(),
    )
    with pytest.raises(rh.RarehpcError, match=r"worker cannot build the problem.*no licence here"):
        run(**scheduler)


@pytest.mark.slow
def test_a_script_needs_no_main_guard():
    write_study(cluster='kind = "local"\nworkers = 2')
    write("script.py", "import rarehpc\nprint('once', int(rarehpc.run_study('job.toml').done.sum()))")
    ended = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, timeout=200)
    assert (ended.stdout, ended.returncode) == ("once 6\n", 0)
    assert "Traceback" not in ended.stderr
    assert_same_as_undisturbed()


def test_one_estimate_spreads_over_a_client(scheduler):
    write_study(delay=0.001)
    with Client(scheduler["cluster__address"]) as client:
        spread = rh.estimate("model.py", "sis", samples=300, seed=1, client=client)
        assert len({process for process, _ in calls()} - {os.getpid()}) == 2
        assert spread == rh.estimate("model.py", "sis", samples=300, seed=1)

        table = np.linspace(3, 4, 100_000)  # too large to send with every task
        closure = rh.Problem(lambda u: table[0] - u[:, 0], dim=2)
        assert rh.estimate(closure, "sus", seed=1, client=client) == rh.estimate(closure, "sus", seed=1)
        with pytest.raises(rh.ModelError, match="ZeroDivisionError"):
            rh.estimate(rh.Problem(lambda u: 1 / 0, dim=1), "sus", client=client)


def test_a_missing_scheduler_is_reported():
    write_study(cluster='kind = "external"\naddress = "nowhere.json"')
    with pytest.raises(rh.InputError, match="no scheduler file"):
        run()
