import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

import rarehpc as rh
from rarehpc.cluster.settings import ClusterSettings
from rarehpc.validation import check


def settings(**table):
    return check(ClusterSettings, table, "cluster")


@pytest.mark.parametrize(
    "spelling",
    [
        *(90, 90.0, "90", "90:00", "1:30:00", " 01:30:00 ", "0-1:30", "0-01:30:00", datetime.time(1, 30)),
        *("1.5h", "90m", "90 min", "5400s", "1h30m", "1 Hour 30 minutes"),
    ],
)
def test_spellings_of_ninety_minutes(spelling):
    assert settings(walltime=spelling).walltime == 5400


@pytest.mark.parametrize(
    ("spelling", "seconds"),
    [("2-12", 216_000), ("2 days", 172_800), ("1:30", 90), ("1.1h", 3960), ("UNLIMITED", 0), ("infinite", 0), (0, 0)],
)
def test_other_walltimes_mean_what_they_mean_to_slurm(spelling, seconds):
    assert settings(driver_walltime=spelling).driver_walltime == seconds


@given(st.integers(0, 400), st.integers(0, 23), st.integers(0, 59), st.integers(0, 59))
def test_a_walltime_with_days_equals_the_same_in_hours(days, hours, minutes, seconds):
    total = datetime.timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds).total_seconds()
    assert settings(walltime=f"{days}-{hours:02}:{minutes:02}:{seconds:02}").walltime == total
    assert settings(walltime=f"{24 * days + hours}:{minutes}:{seconds}").walltime == total


@pytest.mark.parametrize("spelling", ["", "soon", 1.5, -5, "1,5h", "1h30", "100ms", "1:2:3:4", "0h", True, [60]])
def test_an_unclear_walltime_is_refused_with_the_forms(spelling):
    with pytest.raises(rh.InputError, match=r"walltime.*HH:MM:SS"):
        settings(walltime=spelling)


@pytest.mark.parametrize("spelling", ["4G", "4g", "4GB", "4 GiB", "4Gi", "4096M", "4096", 4096, "4194304K", "4.0G"])
def test_spellings_of_four_gibibytes(spelling):
    assert settings(memory=spelling).memory == 4096


@pytest.mark.parametrize(("spelling", "mebibytes"), [("1.5G", 1536), ("1T", 2**20), ("1K", 1), (0, 0)])
def test_other_memory_sizes(spelling, mebibytes):
    assert settings(driver_memory=spelling).driver_memory == mebibytes


@pytest.mark.parametrize("spelling", [4, "16", "", "4,5G", "-1G", "4 gigs", "4B", True])
def test_an_unclear_memory_size_is_refused(spelling):
    with pytest.raises(rh.InputError, match=r"memory.*with its unit"):
        settings(memory=spelling)


def test_names_and_directives_as_people_copy_them():
    found = settings(kind="SLURM", workers=1e1, cores=4, account=12345, directives="#SBATCH --qos=long", setup="ml gcc")
    assert (found.kind, found.account, found.directives, found.setup) == ("slurm", "12345", ["--qos=long"], ["ml gcc"])
    assert found.job_sizes == [4, 4, 2]


def test_a_job_holds_the_workers_that_fit_its_cores_and_no_parallel_solve_runs_in_the_driver():
    found = settings(kind="slurm", workers=14, cores=48, ranks=4, threads=2).for_problems(are_programs=True)
    assert (found.job_sizes, found.placement, found.ranks_for) == ([6, 6, 2], "client", "program")
    assert settings(kind="slurm", workers=2, ranks=96, cores=48).job_sizes == [1, 1]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"kind": "slurm"}, "needs workers"),
        ({"kind": "external"}, "needs address"),
        ({"kind": "external", "address": "scheduler.json", "ranks": 2}, "workers that rarehpc starts"),
        ({"mpiexec": " "}, "srun --mpi=pmix"),
        ({"kind": "slrum"}, "Did you mean 'slurm'"),
        ({"workers": 0}, "whole number >= 1 and <= 10000"),
        ({"partition": "long queue"}, "one word"),
        ({"directives": ["qos=long"]}, "--qos=long"),
        ({"wall_time": 5}, "Did you mean 'walltime'"),
    ],
)
def test_a_bad_table_is_explained(table, message):
    with pytest.raises(rh.InputError, match=message):
        settings(**table)
