import csv
import io
import json
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import rarehpc as rh
from rarehpc.estimators.methods import METHODS
from studies import calls, write_study
from support import command, write

pytestmark = pytest.mark.usefixtures("folder")


def test_help_loads_no_numerical_library():
    script = "import sys, rarehpc.cli; print({'numpy', 'scipy', 'dask', 'pydantic'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "set()\n"


@pytest.mark.slow
def test_estimate_prints_only_json_although_the_model_talks(capfd):
    write("loud.py", "import os, rarehpc\nproblem = rarehpc.Problem(lambda u: os.write(1, b'hi') * 0 + 2 - u, 1)")
    arguments = "estimate", "loud.py", "--method", "SuS", "--seed", 3, "--set", "samples=2e2", "--json"
    status, printed, errors = command(capfd, *arguments)
    assert (status, "hi" in errors) == (0, True)
    assert json.loads(printed)["probability"] == rh.estimate("loud.py", "sus", seed=3, samples=200).probability
    assert json.loads(command(capfd, *arguments, "--workers", 2)[1]) == json.loads(printed)


def test_run_shows_progress_and_summary_reads_the_store(capfd):
    write_study(repetitions=4)
    status, printed, errors = command(capfd, "run", "job.toml", "--set", "method.p0=[0.1, 0.2]", "--store", "a.zarr")
    assert (status, "8 to run" in errors, "relRMSE" in printed, "6.210e-03" in printed) == (0, True, True, True)
    records = json.loads(command(capfd, "summary", "a.zarr", "--json")[1])
    rows = list(csv.DictReader(io.StringIO(command(capfd, "summary", "a.zarr", "--csv")[1])))
    means = rh.open_results("a.zarr").probability.mean("repetition").values
    assert [record["mean"] for record in records] == [float(row["mean"]) for row in rows] == pytest.approx(means)
    assert "complete, 8 of 8" in command(capfd, "status", "a.zarr")[1]


def test_a_long_run_gives_an_eta(capfd):
    write_study(repetitions=12, delay=0.0004)
    assert "ETA 0:0" in command(capfd, "run", "job.toml")[2]


def test_a_dry_run_lists_the_cases_and_their_cost_and_writes_nothing(capfd):
    write_study(repetitions=10_000, delay=0.0002, method='name = "mc"\nsamples = [1000, 4000]')
    status, printed, _ = command(capfd, "run", "job.toml", "--dry-run")
    hours = [float(line.split()[-1]) for line in printed.splitlines() if "samples =" in line]
    assert status == 0
    assert hours[0] >= 0.55  # what the sleeps alone take
    assert hours[1] >= 2.2
    assert not Path("out.zarr").exists()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("estimate flow-cel", "Did you mean 'flow-cell'"),
        ("estimate linear --method mlsys", "Did you mean"),
        ("estimate linear --method sus --set p0=2", "> 0 and < 1"),
        ("estimate linear --set bta=2", "Did you mean 'beta'"),
        ("estimate linear --set beta", "KEY=VALUE"),
        ("estimate linear --workers 0", ">= 1"),
        ("estimate linear --seed -1", ">= 0"),
        ("run missing.toml", "Cannot read"),
        ("run demo --set cluster.kind=slrum", "Did you mean 'slurm'"),
        ("run demo --store /dev/null/x", "Cannot create"),
        ("summary nowhere", "no store"),
        ("status .", "not a rarehpc store"),
        ("cancel .", "not a rarehpc store"),
    ],
)
def test_a_mistake_gets_its_fix_and_status_2(capfd, arguments, words):
    status, printed, errors = command(capfd, *arguments.split())
    assert (status, printed, words in errors, "Traceback" in errors) == (2, "", True, False), errors


def test_list_names_everything(capfd):
    words = command(capfd, "list")[1].split()
    assert {*METHODS, "flow-cell", "backend=native", "demo", "whole-nodes"} <= set(words)


@pytest.mark.slow
def test_doctor_tries_a_local_worker(capfd):
    write_study()
    status, printed, _ = command(capfd, "doctor", "job.toml")
    assert (status, "gave g(0) = 2.5" in printed, len(calls())) == (0, True, 1)


def test_generated_scripts_keep_users_text_as_text(capfd):
    write_study(cluster='profile = "whole-nodes"\nworkers = 100\nmemory = "90G"\nwalltime = "1-12"\naccount = "p1"')
    store = 'it\'s "$(touch hacked)" `x` 100%.zarr'
    status, printed, _ = command(
        capfd, "submit", "job.toml", "--dry-run", "--store", store, "--set", "problem.trouble=a\nb"
    )
    driver, workers = printed.split("# ---- workers, 3 of these")
    assert status == 0
    assert shlex.split(driver.partition("exec ")[2])[-3::2] == [
        "--set=problem.trouble=a\nb",
        f"--store={Path(store).resolve()}",
    ]
    words = shlex.split(workers.partition("exec ")[2])
    assert Path(words[words.index("--tls-key") + 1]).is_relative_to(Path(store).resolve())
    assert {"#SBATCH -t 1-12:00:00", "#SBATCH -A p1", "#SBATCH --exclusive"} <= set(workers.splitlines())
    assert "--mem=" not in printed
    assert subprocess.run(["bash", "-c", workers], capture_output=True).returncode == 1  # it finds no keys
    assert sorted(path.name for path in Path().iterdir()) == ["delay", "job.toml", "model.py"]


@pytest.mark.parametrize(
    "change", ["store=a\nb", "cluster.partition=a b", "cluster.account=$(id)", 'cluster.directives=["--a\\nrm x"]']
)
def test_what_cannot_stay_text_is_refused(capfd, change):
    write_study(cluster='kind = "slurm"\nworkers = 1')
    assert command(capfd, "submit", "job.toml", "--dry-run", "--set", change)[:2] == (2, "")
