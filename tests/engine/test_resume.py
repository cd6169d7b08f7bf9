import os
import random
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

import rarehpc as rh
from rarehpc.engine import driver
from rarehpc.engine.journal import Journal
from rarehpc.estimators.methods import METHODS
from rarehpc.estimators.protocol import Request
from studies import assert_same_as_undisturbed, done, run, set_delay, solves, write_study
from support import COMMAND, command, started, wait_for

pytestmark = pytest.mark.usefixtures("folder")
JOURNAL = Path("out.zarr/run/journal")


def run_until(count, monkeypatch):
    """Stop the study by SIGTERM once `count` pieces of requests have been answered."""
    receive, answered = driver.Driver._receive, []

    def counting(self, *piece):
        receive(self, *piece)
        answered.append(piece)
        if len(answered) == count:
            signal.raise_signal(signal.SIGTERM)

    with monkeypatch.context() as patch, pytest.raises(rh.RarehpcError, match="SIGTERM"):
        patch.setattr(driver.Driver, "_receive", counting)
        run()


@pytest.mark.parametrize("method", METHODS)
def test_every_method_resumes_inside_a_repetition(method, monkeypatch):
    write_study(repetitions=1, delay=2e-6, method=f'name = "{method}"')
    run_until(2, monkeypatch)
    assert (done(), JOURNAL.exists()) == (0, True)
    assert run().calls.sum() == solves()
    assert not JOURNAL.exists()
    assert_same_as_undisturbed()


def test_a_replay_that_no_longer_matches_solves_the_new_points_and_says_so(monkeypatch, capfd):
    write_study(repetitions=1, delay=2e-6)
    with monkeypatch.context() as other_version:
        other_version.setattr(np.random, "default_rng", lambda seed: np.random.Generator(np.random.Philox(seed)))
        run_until(6, monkeypatch)
    status, _, errors = command(capfd, "run", "job.toml")
    assert (status, errors.count("solves those that are new")) == (0, 1)
    assert_same_as_undisturbed()


def test_values_of_an_edited_model_are_not_replayed(monkeypatch):
    write_study(repetitions=1, delay=2e-6)
    run_until(6, monkeypatch)
    Path("model.py").write_text(Path("model.py").read_text().replace("2.5 -", "2.0 -"))
    run()
    assert_same_as_undisturbed()


def test_a_torn_journal_keeps_its_whole_records(folder):
    path, request = folder / "journal", Request(np.arange(12.0).reshape(6, 2), level=0)
    journal = Journal(path, [])
    for start in 0, 2, 4:
        journal.add((7, 0), 0, request, start, np.array([start, np.inf]), seconds=1.0)
    journal.flush()
    whole = path.read_bytes()
    for length in range(0, len(whole), 7):
        path.write_bytes(whole[:length] + bytes(length % 2 * 40))
        entries = Journal(path, [(7, 0)]).take_replay((7, 0))
        assert [entry.values[0] for entry in entries] == [0, 2][: 3 * length // len(whole)]
        assert all(entry.matches(request) for entry in entries)


@pytest.mark.parametrize(
    ("number", "cluster"),
    [
        pytest.param(signal.SIGINT, 'kind = "local"\nworkers = 2', marks=pytest.mark.slow),
        (signal.SIGUSR1, 'kind = "serial"'),
    ],
    ids=["Ctrl-C", "SIGUSR1"],
)
def test_a_signal_saves_the_work_and_stops(number, cluster):
    write_study(delay=0.02, cluster=cluster)
    with started("run", "job.toml", start_new_session=True) as study:
        wait_for(lambda: solves() > 100)
        children = psutil.Process(study.pid).children(recursive=True)
        os.killpg(study.pid, number)  # as a terminal does
        _, errors = study.communicate(timeout=60)
    assert "Traceback" not in errors, errors
    assert (study.returncode, "is saved" in errors) == (1, True)
    wait_for(lambda: not any(map(is_alive, children)))
    set_delay(0)
    before = solves()
    assert solves_of(run(cluster__kind="serial")) - (solves() - before) > 0
    assert_same_as_undisturbed()


def solves_of(results):
    return int(results.calls.sum())


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.slow
def test_a_running_study_is_readable_locked_and_can_be_cancelled(capfd):
    write_study(repetitions=1000, delay=0.0005)
    with started("run", "job.toml") as study:
        wait_for(done)
        status, _, errors = command(capfd, "run", "job.toml")
        assert (status, f"being written by process {study.pid}" in errors) == (1, True)
        assert "running" in command(capfd, "status", "out.zarr")[1]
        assert f"Stopped process {study.pid}" in command(capfd, "cancel", "out.zarr")[1]
        assert study.wait(60) == 1
    assert "stopped" in command(capfd, "status", "out.zarr")[1]


@pytest.mark.slow
def test_sigkill_repeats_only_the_last_moments():
    write_study(repetitions=1, delay=0.01, cluster='kind = "local"\nworkers = 2', method='name = "sis"')
    with started("run", "job.toml") as study:
        wait_for(lambda: JOURNAL.exists() and JOURNAL.stat().st_size > 4000)
        children = psutil.Process(study.pid).children(recursive=True)
        study.kill()
    wait_for(lambda: not any(map(is_alive, children)))
    set_delay(0)
    before = solves()
    assert solves_of(run(cluster__kind="serial")) - (solves() - before) > 100
    assert_same_as_undisturbed()


@pytest.mark.slow
def test_twenty_sigkills_lose_and_corrupt_no_row():
    write_study(repetitions=15, method='name = "sus"\nsamples = [100, 200]')
    expected = run(store="expected.zarr", repetitions=20 * 15)
    set_delay(2e-4)
    rng, stored = random.Random(0), np.zeros((2, 0), bool)
    for round_number in range(1, 21):
        # Each round extends the store, so that kills also fall into its resizing.
        with started("run", "job.toml", f"--set=repetitions={15 * round_number}") as study:
            wait_for(lambda study=study: any(f'"pid": {study.pid},' in text for text in lock_texts()))
            time.sleep(rng.choice([rng.uniform(0, 0.4), rng.uniform(1, 3)]))
            study.kill()
        found = rh.open_results("out.zarr")
        assert found.done.values[:, : stored.shape[1]][stored[: found.sizes["case"]]].all()
        stored = found.done.values if found.sizes["case"] else stored
        for name in ("probability", "cov", "calls", "status", "history"):
            rows = found.done.values.nonzero()
            np.testing.assert_array_equal(found[name].values[rows], expected[name].values[rows])
    assert stored.sum() > 20
    set_delay(0)
    np.testing.assert_array_equal(run(repetitions=20 * 15).probability, expected.probability)
    assert [path.name for path in Path("out.zarr/run").iterdir()] == ["zarr.json"]


def lock_texts():
    for path in Path("out.zarr/run").glob("lock.*"):
        try:
            yield path.read_text()
        except FileNotFoundError:
            continue


@pytest.mark.slow
def test_a_full_disk_gives_a_clear_error_and_a_store_that_resumes():
    write_study(repetitions=3)
    Path("disk").mkdir()
    # A real, small file system, in a mount namespace of its own.
    script = """
        mount -t tmpfs -o size=1m none disk || exit 99
        "$@" || exit 98
        cat /dev/zero > disk/ballast
        "$@" --set repetitions=6; echo "status $?"
        truncate --size=-60k disk/ballast
        "$@" --set repetitions=6000; echo "status $?"
        cp -r disk/out.zarr .
    """
    study = [*COMMAND, "run", "job.toml", "--store", "disk/out.zarr"]
    try:
        ended = subprocess.run(["unshare", "-rm", "sh", "-c", script, "sh", *study], capture_output=True, text=True)
    except FileNotFoundError:
        pytest.skip("needs Linux's unshare")
    if ended.returncode == 99 or ended.stderr.startswith("unshare:"):
        pytest.skip("may not mount a file system here")
    assert ended.stdout.count("status 1") == ended.stderr.count("No space left on device. Its finished rows") == 2
    assert "Traceback" not in ended.stderr
    before = done()
    assert before >= 3
    results = run(repetitions=before + 5)
    expected = run(store="expected.zarr", repetitions=before + 5)
    np.testing.assert_array_equal(results.probability[:, : before + 5], expected.probability)
