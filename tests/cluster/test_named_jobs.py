"""Sites that the test cluster cannot be: with several clusters, which needs slurmdbd, or with another SLURM."""

import os
import signal
from pathlib import Path

import pytest

from on_slurm import SLURM, driver_log, queue, running, state, until, wrap
from rarehpc.cluster import slurm
from rarehpc.cluster.environment import cluster_for, for_sbatch, sbatch_notes
from rarehpc.cluster.waiting import is_hopeless
from studies import calls, write_study
from support import command, write

pytestmark = pytest.mark.usefixtures("folder")
FAR = 'directives = ["--clusters=far"]'


def stand_in(monkeypatch, program, lines):
    write(f"stand-ins/{program}", f"#!/bin/sh\n{lines}\n").chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path('stand-ins').resolve()}:{os.environ['PATH']}")


@pytest.fixture
def far_cluster(folder, monkeypatch):
    """The test cluster answers as "far". A command that does not name it meets an empty one, and is noted."""
    only_far = """
        if [[ $1 != --clusters=far ]]; then echo "$0 $*" >>astray; exit 0; fi
        shift; [[ $0 == *squeue ]] && echo "CLUSTER: far"
    """
    for program in "squeue", "scancel":
        wrap(monkeypatch, program, only_far)
    wrap(monkeypatch, "sbatch", 'echo "$(grep -v clusters=far | $real --parsable "${@:3}");far"; exit')


@pytest.mark.slurm
@pytest.mark.usefixtures("empty_queue", "far_cluster")
def test_a_study_on_another_cluster_is_followed_refused_a_second_driver_and_cancelled(capfd):
    write_study(delay=0.05, cluster=SLURM + FAR)
    assert command(capfd, "submit", "job.toml")[0] == 0
    assert "already has a driver" in command(capfd, "submit", "job.toml", "--set", "cluster.directives=[]")[2]
    until(lambda: ("2/2 workers" in driver_log() and calls()) or not queue())
    assert len(state(capfd)["jobs"]["worker"]) == 2 and "Replacing" not in driver_log()
    assert "driver job" in command(capfd, "cancel", "out.zarr")[1]
    until(lambda: not queue(), seconds=60)
    # Only a search by name may go astray, before the first job of that name.
    assert all("--name=" in line for line in Path("astray").read_text().splitlines())


@pytest.mark.slurm
@pytest.mark.usefixtures("empty_queue", "far_cluster")
def test_a_killed_driver_leaves_no_job_on_another_cluster():
    write_study(cluster=SLURM + 'directives = ["--clusters=far", "--hold"]')
    with running() as driver:
        driver.until_said("2 jobs queued (JobHeldUser)")
        driver.process.send_signal(signal.SIGKILL)
    until(lambda: not queue(), seconds=60)


def test_a_cluster_that_the_site_chose_is_asked_from_then_on(monkeypatch, capfd):
    stand_in(monkeypatch, "sbatch", "cat >/dev/null; echo '7;far'")
    stand_in(monkeypatch, "squeue", 'case "$*" in --clusters=far*-driver*) echo "7|PENDING|a|1:00|Priority" ;; esac')
    stand_in(monkeypatch, "scancel", 'echo "$*" >>cancelled')
    write_study(cluster=SLURM)
    assert command(capfd, "submit", "job.toml")[:2] == (0, "Submitted batch job 7\n")
    assert state(capfd)["state"] == "queued"
    command(capfd, "cancel", "out.zarr")
    assert Path("cancelled").read_text().startswith("--clusters=far 7\n")


def test_a_misspelt_cluster_is_not_remembered(monkeypatch, capfd):
    for program in "sbatch", "squeue":
        stand_in(monkeypatch, program, 'case "$*" in *=fra*) echo "No cluster fra known" >&2; exit 1 ;; esac')
    write_study(cluster=SLURM + 'directives = ["-M fra"]')
    assert "No cluster fra known" in command(capfd, "submit", "job.toml")[2]
    assert state(capfd)["slurm_error"] == ""


@pytest.mark.parametrize(
    "directive", ["--clusters=far", "--clusters far", "--cluster=far", "-M far", "-Mfar", '-N 2 -M "far" # -M near']
)
def test_a_directive_names_the_cluster_however_it_is_spelt_and_wins_over_the_environment(directive, monkeypatch):
    monkeypatch.setenv("SLURM_CLUSTERS", "near")
    script = f"#!/bin/bash\n#SBATCH --cluster-constraint=x\n#SBATCH {directive}\necho -M other\n"
    assert (cluster_for(script), cluster_for("")) == ("far", "near")
    assert "SLURM_CLUSTERS='near' in the environment is ignored: the job sets --clusters." in sbatch_notes(script)


@pytest.mark.parametrize("names", ["near,far", "all"])
def test_a_choice_of_clusters_is_refused(names, capfd):
    write_study(cluster=f'{SLURM}directives = ["--clusters={names}"]')
    status, _, errors = command(capfd, "submit", "job.toml")
    assert status == 2 and "Name one in [cluster]" in errors


@pytest.mark.parametrize(("enforced", "is_for_good"), [("none", False), ("associations,limits", True)])
def test_an_invalid_account_is_waited_out_where_the_site_enforces_none(enforced, is_for_good, monkeypatch):
    stand_in(monkeypatch, "scontrol", f"echo 'AccountingStorageEnforce = {enforced}'")
    slurm.enforces_accounts.cache_clear()
    assert is_hopeless(slurm.JobState("PENDING", "InvalidAccount", "debug")) == is_for_good
    slurm.enforces_accounts.cache_clear()


@pytest.mark.slurm
@pytest.mark.usefixtures("empty_queue")
@pytest.mark.takes(50)
def test_a_job_that_shows_an_invalid_account_until_it_is_backfilled_runs(monkeypatch):
    wrap(monkeypatch, "squeue", '$real "$@" | sed s/BeginTime/InvalidAccount/; exit')
    write_study(cluster=SLURM + 'directives = ["--begin=now+30"]')
    with running() as driver:
        driver.assert_ends_with(0)
    assert "InvalidAccount" in driver.messages


def test_no_variable_of_slurm_is_dropped_in_silence(monkeypatch):
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    for name in "SLURM_MPI_TYPE", "SLURM_NETWORK":
        monkeypatch.setenv(name, "x")
    assert {"SLURM_MPI_TYPE", "SLURM_NETWORK"} & set(for_sbatch("")) == {"SLURM_MPI_TYPE"}
    assert any("SLURM_NETWORK='x' in the environment is ignored" in note for note in sbatch_notes(""))
