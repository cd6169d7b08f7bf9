"""Learning runs on real workers. They are threads of this process, so that the model can watch them."""

import threading

import pytest
from distributed import Client, LocalCluster

import rarehpc as rh
from rarehpc.estimators.auto_options import AutoOptions
from rarehpc.estimators.methods import METHODS, Definition
from rarehpc.estimators.protocol import Estimate, Request
from studies import run, solves, write_study

pytestmark = [pytest.mark.usefixtures("folder"), pytest.mark.slow]
WORKERS = 6
PATIENCE = 60


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=WORKERS, threads_per_worker=1, processes=False, protocol="tcp", **options) as cluster:
        yield {"cluster__kind": "external", "cluster__address": cluster.scheduler_address}


@pytest.mark.parametrize("store", [None, "a.zarr"])
def test_each_round_of_slow_solves_goes_to_all_workers_at_once(cluster, store, monkeypatch):
    def rounds(shape, options, rng, trace):
        for tolerant in True, False, False:
            yield Request(rng.standard_normal((options.batch, shape.dim)), 0, tolerant=tolerant, components=True)
        return Estimate(0.5)

    def g(u):
        threading.meeting.wait(PATIENCE)  # it breaks unless all workers are solving
        threading.Event().wait(0.1)
        return u[:, 0]

    monkeypatch.setattr(threading, "meeting", threading.Barrier(WORKERS), raising=False)
    monkeypatch.setitem(METHODS, "auto", Definition("", rounds, AutoOptions))
    with Client(cluster["cluster__address"], set_as_default=False) as client:
        result = rh.estimate(rh.Problem(g, dim=2), learn=True, batch=WORKERS, client=client, store=store)
    assert result.calls == 3 * WORKERS


def test_one_repetitions_fitting_holds_up_no_other(cluster, monkeypatch):
    def fitting(shape, options, rng, trace):
        if first.acquire(blocking=False):
            return Estimate(float(other_has_ended.wait(PATIENCE)))
        for _ in range(3):
            yield Request(rng.standard_normal((2, shape.dim)), 0, components=True)
        other_has_ended.set()
        return Estimate(1.0)

    first, other_has_ended = threading.Lock(), threading.Event()
    monkeypatch.setitem(METHODS, "auto", Definition("", fitting, AutoOptions))
    write_study(repetitions=2, method='name = "auto"\nlearn = true')
    assert run(cluster__placement="client", **cluster).probability.values.tolist() == [[1, 1]]


@pytest.mark.parametrize("placement", ["client", "workers"])
def test_solves_are_kept_and_gone_on_from_wherever_the_estimator_runs(cluster, placement):
    write_study(repetitions=3, method='name = "sus"\nsamples = 100\nmax_calls = 150')
    run(keep_solves=True, cluster__placement=placement, **cluster)
    results = run(keep_solves=True, method__max_calls=1000, cluster__placement=placement, **cluster)
    assert results.calls[0].sum() < results.calls[1].sum() == solves() == len(rh.open_solves("out.zarr"))


def test_solves_under_way_are_kept_when_one_ends_the_run(cluster, monkeypatch):
    def g(u):
        if threading.meeting.wait(PATIENCE) == 0:
            return u
        threading.Event().wait(0.5)
        return u[:, 0]

    monkeypatch.setattr(threading, "meeting", threading.Barrier(WORKERS), raising=False)
    with (
        Client(cluster["cluster__address"], set_as_default=False) as client,
        pytest.raises(rh.ModelError, match="not one value per point"),
    ):
        rh.estimate(rh.Problem(g, dim=2), "mc", samples=WORKERS, client=client, store="a.zarr")
    assert rh.open_solves("a.zarr").g.notna().sum() == WORKERS - 1
