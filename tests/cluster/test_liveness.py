from distributed import LocalCluster

from rarehpc.cluster import liveness
from support import wait_for


def test_workers_take_up_the_longer_interval_between_heartbeats(monkeypatch):
    monkeypatch.setattr(liveness, "_HEARTBEATS_A_SECOND", 0.2)  # so that one worker counts as many
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=1, processes=False, protocol="tcp", **options) as cluster:
        liveness.space_heartbeats(cluster.scheduler)
        (worker,) = cluster.workers.values()
        wait_for(lambda: worker.periodic_callbacks["heartbeat"].callback_time == 5000, seconds=30)
