"""Against the real SLURM of slurm/local-cluster.sh."""

import json
import os
import signal
import stat
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import Client

import rarehpc as rh
from studies import assert_same_as_undisturbed, calls, done, run, set_delay, solves, write_study
from support import ROOT, command, started, wait_for, write

pytestmark = [pytest.mark.slurm, pytest.mark.usefixtures("folder", "empty_queue")]
TLS = "DASK_DISTRIBUTED__COMM__TLS_"
SLURM = 'kind = "slurm"\nworkers = 2\nplacement = "client"\n'


def slurm(*arguments):
    return subprocess.run(arguments, check=True, capture_output=True, text=True).stdout.strip()


def queue(role="", states="PENDING,RUNNING,COMPLETING"):
    lines = slurm("squeue", "--noheader", f"--states={states}", "--format=%i %j").splitlines()
    return [line.split()[0] for line in lines if line.endswith(role)]


@pytest.fixture
def empty_queue():
    # These tests cancel jobs, so they must never meet a real cluster.
    assert "ClusterName=local\n" in Path(os.environ["SLURM_CONF"]).read_text()
    yield
    try:
        wait_for(lambda: not queue(), seconds=20)
    finally:
        if left := queue():
            slurm("scancel", *left)


def state(capfd, store="out.zarr"):
    return json.loads(command(capfd, "status", store, "--json")[1])


def restart_soon(job):
    """SLURM holds a requeued job for two minutes, and fails one that starts in the second of its requeue."""
    wait_for(lambda: job in queue(states="PENDING"))
    slurm("scontrol", "update", f"JobId={job}", "StartTime=now+2")


def journal_size(store="out.zarr"):
    try:
        return Path(store, "run/journal").stat().st_size
    except FileNotFoundError:
        return 0


@pytest.mark.dolfinx
def test_a_dolfinx_study_survives_a_cancelled_worker_and_a_requeue(capfd):
    problem = 'problem = { name = "flow-cell", backend = "dolfinx", finest_level = 2 }'
    method = 'method = { name = "mlsis", samples = 500 }'
    write("job.toml", f'repetitions = 4\nstore = "out.zarr"\n{problem}\n{method}\n[cluster]\n{SLURM}')
    status, printed, _ = command(capfd, "submit", "job.toml")
    assert status == 0
    driver, log = printed.split()[-1], Path("out.zarr/run/logs/driver.log")
    assert command(capfd, "submit", "job.toml")[0] == 1

    wait_for(lambda: journal_size() and len(queue("worker", "RUNNING")) == 2)
    victim = queue("worker")[0]
    slurm("scancel", victim)
    wait_for(lambda: len(set(queue("worker", "RUNNING")) - {victim}) == 2)
    assert f"Worker job {victim} ended as CANCELLED" in log.read_text()

    assert done() < 4
    slurm("scancel", "--batch", "--signal=USR1", driver)
    wait_for(lambda: driver in queue(states="PENDING") and not queue("worker"))
    assert state(capfd)["state"] == "queued"
    restart_soon(driver)

    wait_for(lambda: not queue(), seconds=400)
    assert state(capfd)["state"] == "complete", log.read_text()
    assert "Restarts=1" in slurm("scontrol", "show", "job", driver)
    local = run(store="local.zarr", cluster__kind="local")
    np.testing.assert_allclose(rh.open_results("out.zarr").probability, local.probability, rtol=1e-6)


def test_srun_runs_the_workers_in_the_drivers_allocation(capfd, folder):
    # Awkward names, and a model that imports a module beside it.
    awkward = folder / 'it\'s $HOME; 100% "mine" é'
    awkward.mkdir()
    os.chdir(awkward)
    write_study(delay=0.002, cluster=f'{SLURM}launcher = "srun"\nmemory = "1G"')
    write("capacity.py", "LIMIT = 2.5")
    write("model.py", "from capacity import LIMIT\n" + Path("model.py").read_text().replace("2.5 -", "LIMIT -"))
    assert command(capfd, "submit", "job.toml")[0] == 0
    write("job.toml", Path("job.toml").read_text().replace("seed = 5", "seed = 6"))  # while it waits
    wait_for(lambda: len({process for process, _ in calls()}) == 2)
    assert len(queue()) == 1
    wait_for(lambda: not queue())
    write("job.toml", Path("job.toml").read_text().replace("seed = 6", "seed = 5"))
    assert_same_as_undisturbed()


def test_the_plain_sbatch_file_requeues_itself_near_its_walltime(monkeypatch):
    write_study(delay=0.05, cluster=f"{SLURM}cores = 2")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    # With a signal that is never due, so that the driver has to watch the clock itself.
    job = slurm("sbatch", "--parsable", "--time=1", "--signal=B:CONT@0", ROOT / "slurm/study.sbatch", "job.toml")
    wait_for(calls)
    assert len(queue("worker")) == 1
    wait_for(lambda: job in queue(states="PENDING"))
    set_delay(0)
    restart_soon(job)
    wait_for(lambda: not queue())
    assert "requeueing" in Path(f"rarehpc-{job}.log").read_text()
    assert_same_as_undisturbed()


def test_crashed_and_expired_workers_are_replaced():
    write_study(repetitions=30, delay=0.05, cluster=f"{SLURM}walltime = 1")
    with started("run", "job.toml") as driver:
        crashed = psutil.Process(wait_for(calls)[0][0])
        crashed.parent().kill()
        assert any("ended as FAILED" in line for line in driver.stderr)
        assert any("ended as TIMEOUT" in line for line in driver.stderr)
        set_delay(0)
        driver.communicate(timeout=120)
    assert driver.returncode == 0
    assert_same_as_undisturbed()


def test_only_the_owner_can_connect_and_a_killed_driver_leaves_no_job():
    write_study(delay=0.01, cluster='kind = "slurm"\nworkers = 12\ncores = 2\ndirectives = ["--cpus-per-task=8"]')
    with started("run", "job.toml") as driver:
        wait_for(lambda: solves() and queue(states="PENDING"))
        (keys,) = Path("out.zarr/run").glob("keys-*")
        assert {stat.S_IMODE(path.stat().st_mode) for path in [keys, *keys.iterdir()]} == {0o700, 0o600}

        worker = psutil.Process(calls()[0][0])
        processes = [psutil.Process(driver.pid), worker, worker.parent()]
        listening = [c.laddr for process in processes for c in process.net_connections() if c.status == "LISTEN"]
        assert {address.ip for address in listening} == {"127.0.0.1"}
        (scheduler,) = [word for word in worker.parent().cmdline() if word.startswith("tls://127.0.0.1:")]
        with pytest.raises(OSError, match=r"Timed out|reset|closed"):
            Client(scheduler.replace("tls", "tcp"), timeout=1)

        assert any("jobs queued" in line for line in driver.stderr)
        driver.send_signal(signal.SIGKILL)
    wait_for(lambda: not queue() and not keys.exists(), seconds=20)


def test_cancel_stops_everything_and_keeps_the_work(capfd):
    write_study(delay=0.01, cluster=SLURM)
    command(capfd, "submit", "job.toml")
    wait_for(journal_size)
    assert "worker jobs running: 2" in command(capfd, "status", "out.zarr")[1]
    assert "driver job" in command(capfd, "cancel", "out.zarr")[1]
    wait_for(lambda: not queue(), seconds=20)
    assert (state(capfd)["state"], journal_size() > 0) == ("stopped", True)


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ('partition = "nowhere"', "invalid partition"),
        ('memory = "4T"', "Memory specification can not be satisfied"),
        ('partition = "short"', "PartitionTimeLimit"),
        ('setup = ["echo module not found >&2; exit 3"]', "module not found"),
        ('setup = ["echo mounting; sleep 600"]\nstart_timeout = 3', "mounting"),
        (f'setup = ["export {TLS}_MIN_VERSION=1.2 {TLS}_MAX_VERSION=1.2"]', "Nanny failed to start"),
    ],
    ids=["partition", "memory", "pending for good", "dies at start", "hangs at start", "cannot connect"],
)
def test_workers_that_cannot_start_end_the_run_with_the_reason(setting, words, monkeypatch):
    monkeypatch.setenv(f"{TLS}_MIN_VERSION", "1.3")
    write_study(cluster=SLURM + setting)
    with started("run", "job.toml") as driver:
        _, errors = driver.communicate(timeout=120)
    assert driver.returncode == 1
    assert words in errors.partition("error: ")[2]
    assert not errors.partition("error: ")[0].count("Traceback")


def test_doctor_tries_one_worker(capfd):
    write_study(cluster=SLURM)
    status, printed, _ = command(capfd, "doctor", "job.toml")
    assert (status, "gave g(0) = 2.5" in printed) == (0, True)
    status, printed, _ = command(capfd, "doctor", "job.toml", "--set", "cluster.interface=ib9")
    assert (status, "FAILED  interfaces: cluster: unknown interface 'ib9'" in printed) == (1, True)
