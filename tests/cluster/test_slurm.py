"""Studies on a real SLURM."""

import contextlib
import os
import re
import signal
import socket
import stat
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import Client
from scipy.special import ndtr

import rarehpc as rh
from on_slurm import SLURM, driver_log, processes_here, queue, restart_soon, running, slurm, state, until
from own_parts import write_method, write_surrogates
from studies import assert_same_as_undisturbed, calls, done, run, set_delay, solves, write_study
from support import ROOT, command, write

pytestmark = [pytest.mark.slurm, pytest.mark.usefixtures("folder", "empty_queue")]
TLS = "DASK_DISTRIBUTED__COMM__TLS_"


def journal_size(store="out.zarr"):
    try:
        return Path(store, "run/journal").stat().st_size
    except FileNotFoundError:
        return 0


@pytest.mark.dolfinx
@pytest.mark.takes(80)
def test_a_dolfinx_study_survives_a_cancelled_worker_and_a_requeue(capfd):
    model = """
        import os, time
        import rarehpc as rh

        flow = rh.load_problem("flow-cell", backend="dolfinx", finest_level=1)

        def slowed(number, level):
            def g(u):
                time.sleep(0.1 * len(u) if os.path.exists("slow") else 0)
                return flow.evaluate(u, number)
            return rh.Level(g, level.dim, level.cost)

        problem = rh.Problem(levels=[slowed(*pair) for pair in enumerate(flow.levels)])
    """
    write("model.py", model)
    Path("slow").touch()
    method = 'method = { name = "mlsis", samples = 200 }'
    write("job.toml", f'repetitions = 2\nstore = "out.zarr"\nproblem = "model.py"\n{method}\n[cluster]\n{SLURM}')
    status, printed, _ = command(capfd, "submit", "job.toml")
    assert status == 0
    driver, log = printed.split()[-1], Path("out.zarr/run/logs/driver.log")
    assert command(capfd, "submit", "job.toml")[0] == 1

    until(lambda: journal_size() and len(queue("worker", "RUNNING")) == 2)
    victim = queue("worker")[0]
    slurm("scancel", victim)
    until(lambda: len(set(queue("worker", "RUNNING")) - {victim}) == 2)
    assert f"Worker job {victim} ended as CANCELLED" in log.read_text()

    assert done() < 2
    slurm("scancel", "--batch", "--signal=USR1", driver)
    until(lambda: driver in queue(states="PENDING") and not queue("worker"))
    assert state(capfd)["state"] == "queued"
    Path("slow").unlink()
    restart_soon(driver)

    until(lambda: not queue())
    assert state(capfd)["state"] == "complete", log.read_text()
    assert "Restarts=1" in slurm("scontrol", "show", "job", driver)
    local = run(store="local.zarr", cluster__kind="serial")
    np.testing.assert_allclose(rh.open_results("out.zarr").probability, local.probability, rtol=1e-6)


def test_srun_runs_the_workers_in_the_drivers_allocation(capfd, folder):
    # Awkward names, and a model that imports a module beside it.
    awkward = folder / 'it\'s $HOME; 100% "mine" é'
    awkward.mkdir()
    os.chdir(awkward)
    write_study(delay=0.05, cluster=f'{SLURM}launcher = "srun"\nmemory = "1G"')
    write("capacity.py", "LIMIT = 2.5")
    write("model.py", "from capacity import LIMIT\n" + Path("model.py").read_text().replace("2.5 -", "LIMIT -"))
    assert command(capfd, "submit", "job.toml")[0] == 0
    write("job.toml", Path("job.toml").read_text().replace("seed = 5", "seed = 6"))  # while it waits
    until(lambda: len(slurm("squeue", "--steps", "--noheader", "--format=%j").split("worker")) == 3 and calls())
    assert len(queue()) == 1
    set_delay(0)
    until(lambda: not queue())
    write("job.toml", Path("job.toml").read_text().replace("seed = 6", "seed = 5"))
    assert_same_as_undisturbed()


@pytest.mark.takes(70)
def test_the_plain_sbatch_file_requeues_itself_near_its_walltime():
    write_study(delay=0.05, cluster=f"{SLURM}cores = 2")
    path = f"--export=ALL,PATH={Path(sys.executable).parent}:{os.environ['PATH']}"
    # With a signal that is never due, so that the driver has to watch the clock itself.
    job = slurm("sbatch", "--parsable", path, "--time=1", "--signal=B:CONT@0", ROOT / "slurm/study.sbatch", "job.toml")
    log = Path(f"rarehpc-{job}.log")
    until(lambda: log.exists() and "requeueing" in log.read_text())
    set_delay(0)
    # On a slow machine, workers might not start within the next minute either.
    write("job.toml", Path("job.toml").read_text().replace('kind = "slurm"', 'kind = "serial"'))
    restart_soon(job)
    until(lambda: not queue())
    assert "2 jobs" not in log.read_text()  # both workers fit in one
    assert_same_as_undisturbed()


@pytest.mark.takes(120)
def test_crashed_and_expired_workers_are_replaced():
    write_study(repetitions=30, delay=0.05, cluster=f"{SLURM}walltime = 1")
    with running() as driver:
        driver.until_said("2/2 workers")
        processes_here("rarehpc.cluster.worker")[0].kill()
        driver.until_said("ended as FAILED")
        driver.until_said("ended as TIMEOUT")
        set_delay(0)
        driver.assert_ends_with(0)
    assert_same_as_undisturbed()


def test_only_the_owner_can_connect_and_a_killed_driver_leaves_no_job():
    write_study(delay=0.05, cluster='kind = "slurm"\nworkers = 8\ndirectives = ["--exclusive"]')
    with running() as driver:
        driver.until(lambda: solves() and queue(states="PENDING"))
        (keys,) = Path("out.zarr/run").glob("keys-*")
        assert {stat.S_IMODE(path.stat().st_mode) for path in [keys, *keys.iterdir()]} == {0o700, 0o600}

        nannies = processes_here("rarehpc.cluster.worker")
        addresses = {socket.gethostbyname(host) for host in [socket.gethostname(), *queue("worker", "RUNNING", "%N")]}
        for process in [psutil.Process(driver.process.pid), *nannies, *nannies[0].children()]:
            assert listening_addresses(process) <= addresses | {"127.0.0.1"}
        assert listening_addresses(psutil.Process(driver.process.pid))
        (scheduler,) = [word for word in nannies[0].cmdline() if word.startswith("tls://")]
        with pytest.raises(OSError, match=r"Timed out|reset|closed"):
            Client(scheduler.replace("tls", "tcp"), timeout=1)

        driver.until_said("jobs queued")
        driver.process.send_signal(signal.SIGKILL)
    until(lambda: not queue() and not keys.exists())


def listening_addresses(process):
    """From the process's own view of the network, which is its node's."""
    sockets = set()
    for link in Path(f"/proc/{process.pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            sockets.add(str(link.readlink()))
    tables = [Path(f"/proc/{process.pid}/net", name) for name in ("tcp", "tcp6")]
    rows = [line.split() for table in tables if table.exists() for line in table.read_text().splitlines()[1:]]
    found = [row[1].partition(":")[0] for row in rows if row[3] == "0A" and f"socket:[{row[9]}]" in sockets]
    return {".".join(map(str, bytes.fromhex(address)[::-1])) for address in found}


def test_cancel_stops_everything_and_keeps_the_work(capfd):
    write_study(delay=0.05, cluster=SLURM)
    command(capfd, "submit", "job.toml")
    until(lambda: journal_size() and len(queue("worker", "RUNNING")) == 2)
    assert "worker jobs running: 2" in command(capfd, "status", "out.zarr")[1]
    assert "driver job" in command(capfd, "cancel", "out.zarr")[1]
    until(lambda: not queue())
    assert (state(capfd)["state"], journal_size() > 0) == ("stopped", True)


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ('partition = "nowhere"', "invalid partition"),
        ('memory = "4T"', "Memory specification can not be satisfied"),
        ('partition = "short"', "PartitionTimeLimit"),
        ('partition = "short,short"', "PartitionTimeLimit"),
        ('setup = ["echo module not found >&2; exit 3"]', "module not found"),
        ('setup = ["echo mounting; sleep 600"]\nstart_timeout = 3', "mounting"),
        (f'setup = ["export {TLS}_MIN_VERSION=1.2 {TLS}_MAX_VERSION=1.2"]', "Nanny failed to start"),
    ],
    ids=[
        "partition",
        "memory",
        "pending for good",
        "in every partition",
        "dies at start",
        "hangs at start",
        "cannot connect",
    ],
)
def test_workers_that_cannot_start_end_the_run_with_the_reason(setting, words, monkeypatch):
    monkeypatch.setenv(f"{TLS}_MIN_VERSION", "1.3")
    write_study(cluster=SLURM + setting)
    with running() as driver:
        driver.assert_ends_with(1)
    errors = driver.messages
    assert words in errors.partition("error: ")[2]
    assert not errors.partition("error: ")[0].count("Traceback")


def test_doctor_tries_one_worker(capfd):
    write_study(cluster=SLURM)
    status, printed, _ = command(capfd, "doctor", "job.toml")
    assert (status, "started by sbatch, gave g(0) = 2.5" in printed) == (0, True)
    status, printed, _ = command(capfd, "doctor", "job.toml", "--set", "cluster.interface=ib9")
    assert (status, "FAILED  interfaces: cluster: unknown interface 'ib9'" in printed) == (1, True)


def test_doctor_tries_srun_in_an_allocation_of_its_own(capfd):
    write_study(cluster=f'{SLURM}launcher = "srun"')
    status, printed, _ = command(capfd, "doctor", "job.toml")
    assert (status, "started by srun, gave g(0) = 2.5" in printed) == (0, True), printed
    forbidden = 'cluster.setup=["export PATH=/nowhere"]'
    status, printed, _ = command(capfd, "doctor", "job.toml", "--set", forbidden)
    assert (status, "srun was not found" in printed) == (1, True), printed
    assert not list(Path().glob("rarehpc-doctor-*"))


@pytest.mark.calculix
@pytest.mark.takes(60)
def test_the_tutorials_search_for_a_design_value(capfd):
    command(capfd, "init", "calculix")
    flags = "--set", "cluster.kind=slurm", "--workers", 2, "--set", "method.batch=16", "--set", "method.max_calls=112"
    assert command(capfd, "submit", "job.toml", *flags)[0] == 0
    until(lambda: not queue())
    assert state(capfd, "results/calculix.zarr")["state"] == "complete"
    shown = re.search(r"\nh +([\d.]+)", (ROOT / "docs/tutorial.md").read_text())[1]
    assert rh.open_answers("results/calculix.zarr")[0].value == pytest.approx(float(shown), rel=0.005)
    assert "95 % within" in command(capfd, "summary", "results/calculix.zarr")[1]


@pytest.mark.takes(40)
@pytest.mark.usefixtures("own_methods")
def test_a_users_method_and_surrogate_run_on_the_workers_of_a_submitted_job(capfd):
    write_method("study")
    write_surrogates("study")
    methods = 'method = ["wide.py", { name = "auto", surrogate = "fits.py:made", max_calls = 60 }]'
    head = 'repetitions = 2\nstore = "out.zarr"\nproblem = { name = "linear", dim = 2 }'
    job = write("study/job.toml", f'{head}\n{methods}\n[cluster]\nkind = "slurm"\nworkers = 1\nplacement = "workers"')
    status, printed, errors = command(capfd, "submit", job, "--set", "method.spread=2.5")
    assert status == 0, errors
    until(lambda: printed.split()[-1] not in queue())
    assert done() == 4, Path("out.zarr/run/logs/driver.log").read_text()
    serial = run(job, "serial.zarr", cluster={"kind": "serial"}, method__spread=2.5)
    assert (serial.probability > 0).all()
    np.testing.assert_allclose(rh.open_results("out.zarr").probability, serial.probability, rtol=1e-6)


@pytest.mark.takes(60)
def test_a_solver_that_crashes_costs_only_those_solves():
    model = """
        import ctypes
        import rarehpc as rh

        def g(x):
            if 1e9 * abs(x[0]) % 1 < 0.03:
                print("the mesh is inverted")
                ctypes.string_at(0)
            return 2 - x[0]

        problem = rh.Problem(g, dim=2, vectorized=False, on_nan="missing")
    """
    write("model.py", model)
    method = 'method = { name = "sus", samples = 100 }'
    write("job.toml", f'store = "out.zarr"\nproblem = "model.py"\n{method}\n[cluster]\n{SLURM}')
    with running() as driver:
        driver.assert_ends_with(0)
    results = rh.open_results("out.zarr")
    assert results.status.item() == "converged" and "which are left out" in results.warnings.item()
    log = Path("out.zarr/run/solver.log").read_text()
    assert "the mesh is inverted" in log and "crashed with SIGSEGV" in log
    until(lambda: not queue() and not processes_here())


@pytest.mark.takes(40)
def test_a_changed_limit_is_submitted_to_the_same_store_and_learns_from_its_solves(capfd):
    def submit(allowed):
        write("model.py", model.replace("ALLOWED", str(allowed)))
        assert command(capfd, "submit", "job.toml")[0] == 0
        until(lambda: not queue())
        assert state(capfd)["state"] == "complete", driver_log()

    model = """
        import numpy as np
        from scipy import stats
        import rarehpc as rh

        def frame(a, b):
            return {"load": a + b, "history": np.linspace(0, a, 1000)}

        inputs = {"a": stats.norm(), "b": stats.norm()}
        problem = rh.Problem(rh.Solver(frame, timeout=60), inputs=inputs, limits={"strength": "ALLOWED - load"})
    """
    method = 'method = { name = "auto", max_calls = 100 }'
    write("job.toml", f'store = "out.zarr"\nseed = 1\nproblem = "model.py"\n{method}\n[cluster]\n{SLURM}')
    submit(5)
    first = rh.open_solves("out.zarr")
    submit(6)
    assert f"also learns from {first.a.nunique()} solves" in driver_log()  # one point is solved twice, as a check
    results, kept = rh.open_results("out.zarr"), rh.open_solves("out.zarr")
    assert results.limits_strength.values.tolist() == ["5 - load", "6 - load"]
    assert results.probability.values.ravel() == pytest.approx(ndtr(-np.array([5, 6]) / np.sqrt(2)), rel=0.2)
    assert 0 < len(kept) - len(first) <= 50
    np.testing.assert_allclose(rh.open_output("out.zarr", "history")[:, -1], kept.a)
    write("model.py", Path("model.py").read_text().replace("a + b", "a + 2 * b"))
    status, _, said = command(capfd, "submit", "job.toml")
    assert status != 0 and "The solver has changed" in said and not queue()
