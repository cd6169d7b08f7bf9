import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace

import pytest

import rarehpc as rh
from rarehpc.store.lock import LEASE_SECONDS, Holder, StoreLock


@pytest.fixture
def store(tmp_path):
    (tmp_path / "run").mkdir()
    return tmp_path


def leave_lock(store, age=0, **changes):
    path = store / "run" / "lock.other"
    path.write_text(json.dumps(asdict(replace(Holder.this_process(), **changes))))
    os.utime(path, (time.time() - age,) * 2)
    return path


def test_a_live_run_on_another_host_blocks(store):
    leave_lock(store, age=10, host="node7")
    with pytest.raises(rh.RarehpcError, match=r"on node7.*ends within"), StoreLock(store):
        pass
    assert len(list(store.glob("run/lock.*"))) == 1


def test_the_lock_of_a_dead_run_does_not_block(store, monkeypatch):
    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        pass
    monkeypatch.setenv("SLURM_JOB_ID", "12")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    dead = [
        {"host": "node7", "age": LEASE_SECONDS + 1},
        {"pid": ended.pid},
        {"started": -100.0},  # its pid is in use again
        {"host": "node7", "slurm_restarts": 0},  # this job, before it was requeued
    ]
    for changes in dead:
        stale = leave_lock(store, **changes)
        with StoreLock(store):
            assert not stale.exists()


def test_a_run_that_lost_its_lock_may_not_write(store):
    with StoreLock(store) as lock:
        lock.check()
        next(store.glob("run/lock.*")).unlink()
        with pytest.raises(rh.RarehpcError, match="lost its lock"):
            lock.check()


def test_contenders_never_hold_it_together(store):
    inside, most = [], []

    def contend(_):
        try:
            with StoreLock(store):
                inside.append(1)
                time.sleep(0.01)
                most.append(len(inside))
                inside.pop()
        except rh.RarehpcError:
            return

    with ThreadPoolExecutor(6) as threads:
        list(threads.map(contend, range(30)))
    assert set(most) == {1}
