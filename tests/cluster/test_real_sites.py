"""What real sites do that one node and root would hide."""

import os
import signal
import sys
import time
from pathlib import Path

import pytest

from on_slurm import (
    SLURM,
    ask_administrator,
    driver_log,
    needs_three_nodes,
    node_lost,
    node_state,
    processes_here,
    queue,
    restart_soon,
    running,
    slurm,
    state,
    until,
    wrap,
)
from studies import assert_same_as_undisturbed, calls, set_delay, write_study
from support import command, started, write

pytestmark = [pytest.mark.slurm, pytest.mark.usefixtures("folder", "empty_queue")]
TIMED_OUT = 'echo "error: Socket timed out on send/recv operation" >&2; exit 1'


def test_ctrl_c_saves_the_work_and_says_so():
    write_study(delay=0.05, cluster=SLURM)
    with running() as driver:
        driver.until(calls)
        driver.process.send_signal(signal.SIGINT)
        driver.assert_ends_with(1)
    assert "Stopped (Ctrl-C). The work so far is saved" in driver.messages


@pytest.mark.takes(100)
def test_hidden_and_queued_jobs_are_followed_with_few_questions(monkeypatch, capfd):
    """More workers are wanted than fit, so SLURM has to be asked about the last."""
    count = len(slurm("sinfo", "--noheader", "--Node", "--partition=debug").splitlines())
    table = f'kind = "slurm"\nworkers = {count + 1}\nplacement = "client"\npartition = "hidden"\n'
    write_study(repetitions=30, delay=0.05, cluster=f'{table}directives = ["--exclusive"]')
    monkeypatch.setenv("SQUEUE_PARTITION", "short")
    monkeypatch.setenv("SCANCEL_PARTITION", "short")
    for program in "squeue", "sbatch", "scancel", "scontrol", "sinfo":
        wrap(monkeypatch, program, f'echo "$(date +%s) {program}" >>asked')

    def times(program=""):
        return [int(line.split()[0]) for line in Path("asked").read_text().splitlines() if line.endswith(program)]

    with running() as driver:
        driver.until_said(f"{count}/{count + 1} workers, 1 jobs queued (Resources)")
        settled = times("sbatch")[-1] + 30
        driver.until(lambda: time.time() > settled + 60)
        assert 1 <= len([moment for moment in times() if settled <= moment < settled + 60]) <= 2
        assert len(times("squeue")) <= 5 and len(times("sbatch")) == count + 1
        assert len(state(capfd)["jobs"]["worker"]) == count + 1
        set_delay(0)
        driver.assert_ends_with(0)
    assert "Replacing" not in driver.messages


def test_a_job_with_connected_workers_is_kept_although_squeue_does_not_list_it(monkeypatch):
    write_study(delay=0.05, cluster=SLURM)
    wrap(monkeypatch, "squeue", "[[ -e hide ]] && exit 0")
    with running() as driver:
        driver.until_said("2/2 workers")
        Path("hide").touch()
        cancelled, kept = queue("worker")
        slurm("scancel", cancelled)
        driver.until_said(f"Worker job {cancelled} is no longer listed by SLURM")
        assert kept in queue("worker", "RUNNING")
        set_delay(0)
        driver.assert_ends_with(0)
    assert f"Worker job {kept} " not in driver.messages


@needs_three_nodes
@pytest.mark.takes(80)
def test_srun_with_open_mpi_hardware_threads_no_exported_environment_and_a_lost_node(capfd, monkeypatch):
    pytest.importorskip("mpi4py")
    monkeypatch.setenv("SBATCH_EXPORT", "NONE")
    table = 'kind = "slurm"\nworkers = 3\nplacement = "client"\nlauncher = "srun"\ndirectives = ["--exclude=n1"]\n'
    write_study(delay=0.05, cluster=table + 'setup = ["export PATH=/usr/bin MPI4PY_LIBMPI=libmpi.so.40"]')
    check = "from mpi4py import MPI; assert (MPI.get_vendor()[0], MPI.COMM_WORLD.size) == ('Open MPI', 1)"
    model = Path("model.py").read_text()
    write("model.py", f"import os\nif 'SLURM_JOB_ID' in os.environ:\n    {check}\n{model}")
    status, printed, errors = command(capfd, "submit", "job.toml")
    assert (status, "SBATCH_EXPORT='NONE' in the environment applies" in errors) == (0, True)
    until(lambda: ("3/3 workers" in driver_log() and calls()) or not queue())
    assert queue("driver", field="%B %N") == ["n2 n[2-3]"], driver_log()

    with node_lost("n3"):
        until(lambda: "Replacing it" in driver_log() or not queue(states="RUNNING"))
        set_delay(0)
        until(lambda: not queue(states="RUNNING"))
    assert "Restarts=0" in slurm("scontrol", "show", "job", printed.split()[-1])
    assert_same_as_undisturbed()


@needs_three_nodes
def test_steps_that_find_no_cores_are_shown_as_waiting():
    write_study(delay=0.05, cluster='kind = "slurm"\nworkers = 3\nplacement = "client"\nlauncher = "srun"')
    slurm("sbatch", "--nodelist=n2", "--ntasks=4", "--output=log", f"--wrap={sys.executable} -m rarehpc run job.toml")
    waiting = "2/3 workers, 1 jobs queued (no free cores in the allocation)"
    until(lambda: (Path("log").exists() and waiting in Path("log").read_text()) or not queue())
    set_delay(0)
    assert waiting in Path("log").read_text()
    until(lambda: not queue())


def test_one_task_of_an_array_requeues_only_itself():
    write_study(delay=0.05)
    script = f"#!/bin/bash\nexec {sys.executable} -m rarehpc run job.toml --store $SLURM_ARRAY_TASK_ID.zarr\n"
    array = slurm("sbatch", "--parsable", "--array=1-2", "--requeue", "--output=%a.log", write("array.sh", script))
    logs = [Path("1.log"), Path("2.log")]
    until(lambda: all(log.exists() and "to run" in log.read_text() for log in logs))
    assert f"JobId={array} " in slurm("scontrol", "show", "job", f"{array}_2")
    slurm("scancel", "--batch", "--signal=USR1", f"{array}_2")
    until(lambda: f"{array}_2" in queue(states="PENDING"))
    assert queue(states="RUNNING") == [f"{array}_1"]
    slurm("scancel", array)


@pytest.mark.takes(50)
def test_commands_that_time_out_are_tried_again_and_submit_nothing_twice(capfd, monkeypatch):
    write_study(delay=0.05, cluster=SLURM)
    # Of the first four calls, the first and third submit their job before they time out.
    lost_answer = f'$real "$@" >/dev/null; {TIMED_OUT}'
    count = "echo >>$(basename $0).count; case $(wc -l <$(basename $0).count) in"
    wrap(monkeypatch, "sbatch", f"{count} 1 | 3) {lost_answer} ;; 2) {TIMED_OUT} ;; esac")
    for program in "scontrol", "squeue", "scancel":
        wrap(monkeypatch, program, f"{count} 1 | 3) {TIMED_OUT} ;; esac")
    before = set(queue(states="all"))
    status, printed, _ = command(capfd, "submit", "job.toml")
    driver = printed.split()[-1]
    until(lambda: "2/2 workers" in driver_log() or not queue())
    assert (status, len(set(queue(states="all")) - before)) == (0, 3), driver_log()

    slurm("scancel", "--batch", "--signal=USR1", driver)
    until(lambda: driver not in queue(states="RUNNING") and not queue("worker"))
    set_delay(0)
    restart_soon(driver)
    until(lambda: not queue())
    assert "unknown, so only" not in driver_log()
    assert_same_as_undisturbed()


@needs_three_nodes
@pytest.mark.takes(45)
def test_jobs_that_can_start_later_are_waited_for():
    """They are too long for one of their partitions, and the nodes are busy."""
    blocker = slurm("sbatch", "--parsable", "--nodes=3", "--exclusive", "--output=/dev/null", "--wrap=sleep 900")
    until(lambda: queue(states="RUNNING"))
    write_study(cluster=SLURM + 'partition = "debug,short"')
    with running() as driver:
        driver.until_said("PartitionTimeLimit")
        seen = time.monotonic()
        driver.until(lambda: time.monotonic() > seen + 20)  # a verdict takes two listings
        slurm("scancel", blocker)
        driver.assert_ends_with(0)


@needs_three_nodes
@pytest.mark.takes(40)
def test_a_job_waits_for_drained_nodes():
    write_study(cluster='kind = "slurm"\nworkers = 1\nplacement = "client"\ndirectives = ["--nodes=3", "--ntasks=3"]')
    ask_administrator("drain n3")
    until(lambda: node_state("n3") == "drained")
    with running() as driver:
        try:
            driver.until_said("1 jobs queued (")
            seen = time.monotonic()
            driver.until(lambda: time.monotonic() > seen + 15)
        finally:
            ask_administrator("undrain n3")
        driver.assert_ends_with(0)


@needs_three_nodes
@pytest.mark.takes(130)
def test_frozen_workers_are_replaced_and_one_that_holds_the_gil_is_not():
    write_study(repetitions=30, delay=0.05, cluster='kind = "slurm"\nworkers = 3\nplacement = "client"')
    # The first worker to come here holds the GIL until something is written to a pipe.
    hold = """
        import ctypes, os
        if "SLURM_JOB_ID" in os.environ and os.system("mkdir first 2>/dev/null") == 0:
            pipe = os.open("pipe", os.O_RDWR)
            os.symlink(os.environ["SLURM_JOB_ID"], "holder")
            ctypes.PyDLL(None).read(pipe, ctypes.create_string_buffer(1), 1)
            os.mkdir("survived")
    """
    write("model.py", write("model.py.head", hold).read_text() + Path("model.py").read_text())
    os.mkfifo("pipe")
    with running() as driver:
        driver.until(lambda: Path("holder").is_symlink() and "3/3 workers" in driver.messages and calls())
        holder = str(Path("holder").readlink())
        suspended, stopped = set(queue("worker")) - {holder}
        (process,) = [p for p in processes_here("spawn_main") if p.environ()["SLURM_JOB_ID"] == stopped]
        frozen_at = time.monotonic()
        ask_administrator(f"suspend {suspended}")
        process.suspend()
        driver.until(lambda: driver.messages.count("Its solves go to others") == 2)
        assert time.monotonic() - frozen_at < 120
        driver.until_said(f"Worker job {suspended} is SUSPENDED. Replacing it.")
        driver.until(lambda: not process.is_running())

        Path("pipe").write_text("x")
        driver.until(Path("survived").exists)
        assert {holder, stopped} <= set(queue("worker")) and driver.messages.count("has been frozen") == 2
        set_delay(0)
        driver.assert_ends_with(0)
    assert_same_as_undisturbed()


def test_the_jobs_keys_win_over_the_environment_and_the_rest_is_shown(monkeypatch, folder):
    write_study(delay=0.05, cluster=SLURM + 'partition = "debug"\nwalltime = 30')
    write("dask/jobqueue.yaml", "jobqueue: {slurm: {queue: short, job-cpu: 2, account: lab, extra: [--bogus]}}")
    monkeypatch.setenv("DASK_CONFIG", str(folder / "dask"))
    for name, value in {"PARTITION": "short", "TIMELIMIT": "2", "ARRAY_INX": "1-3", "MEM_PER_NODE": "700"}.items():
        monkeypatch.setenv(f"SBATCH_{name}", value)
    with started("submit", "job.toml", "--dry-run") as preview:
        notes = preview.communicate()[0].partition("from outside the job file")[2]
    for words in (
        "SBATCH_PARTITION='short' in the environment is ignored: the job sets --partition.",
        "SBATCH_MEM_PER_NODE='700' in the environment applies.",
        "account = 'lab' in Dask's configuration applies",
        "job-cpu = 2 in Dask's configuration is ignored",
    ):
        assert words in notes
    with started("submit", "job.toml") as submission:
        assert submission.wait() == 0
    until(lambda: (calls() and len(queue()) == 3) or not queue())
    assert queue(field="%P %l %m") == ["debug 30:00 700M"] * 3
    assert "CPUs/Task=1 " in slurm("scontrol", "show", "job", queue("worker")[0])
    assert queue("worker", field="%a") == ["lab"] * 2
    set_delay(0)
    until(lambda: not queue())
