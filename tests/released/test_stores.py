"""The stores of stores.py, as fb9a4be wrote them, open whole and go on."""

import json
import re
import runpy
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy.special import ndtr

import rarehpc as rh
from released.stores import BETA, figures
from support import ROOT, command

ARCHIVE = ROOT / "tests/data/stores-fb9a4be.zip"
SPOT_CHECKS = 2  # solves that tell whether a script's g is still the same


@pytest.fixture
def expected(folder):
    shutil.unpack_archive(ARCHIVE)
    return json.loads(Path("expected.json").read_text())


def call(name):
    return runpy.run_path("script.py")["CALLS"][name](f"{name}.zarr")


def assert_goes_on(before, after):
    """The kept solves are still there, and none was made again."""
    assert after.iloc[: len(before)].equals(before)
    assert not after.duplicated(["resistance", "load"]).any()


@pytest.mark.parametrize("name", ["file", "script", "patchy", "curve", "solve-for", "job"])
def test_a_finished_call_returns_what_it_did(name, expected, solves):
    np.testing.assert_equal(figures(call(name)) | expected[name]["answer"], figures(call(name)))
    assert sum(solves) == (2 * SPOT_CHECKS if name in ("script", "patchy") else 0)
    assert rh.open_results(f"{name}.zarr").sizes["case"] == 1


@pytest.mark.parametrize("name", ["file", "script", "curve", "solve-for"])
def test_a_store_has_its_solves_and_a_summary(name, expected, capfd):
    assert len(rh.open_solves(f"{name}.zarr")) == expected[name]["answer"]["calls"]
    status, _, errors = command(capfd, "summary", f"{name}.zarr")
    assert status == 0, errors


def test_a_saved_result_loads(expected):
    result = rh.Result.load("result.npz")
    np.testing.assert_equal(figures(result) | expected["file"]["answer"], figures(result))
    assert result.failure_samples.shape == (len(result.failure_weights), 3)


def test_a_half_finished_run_that_samples_ends_as_it_would_have(expected, solves):
    result, wanted = call("half-sampling"), expected["half-sampling"]
    assert result.probability == pytest.approx(wanted["answer"]["probability"], rel=1e-6)
    assert sum(solves) == wanted["answer"]["calls"] - wanted["solved"]


def test_a_half_finished_run_that_learns_goes_on_from_its_solves(expected, solves):
    before = rh.open_solves("half-learning.zarr")
    result = call("half-learning")
    assert len(before) == expected["half-learning"]["solved"] < result.calls <= 100
    assert sum(solves) == result.calls - len(before)
    assert_goes_on(before, rh.open_solves("half-learning.zarr"))
    assert abs(result.probability / ndtr(-BETA) - 1) < 4 * result.cov < 1


@pytest.mark.slow
def test_a_half_finished_job_that_learns_keeps_its_row_and_goes_on(expected, solves):
    before, wanted = rh.open_solves("half-job.zarr"), expected["half-job"]
    assert rh.open_results("half-job.zarr").done.values.tolist() == [[True, False]]
    results = call("half-job")
    assert results.probability[0, 0] == wanted["answer"]["probability"][0]
    assert sum(solves) == results.calls.sum() - wanted["solved"]
    assert_goes_on(before, rh.open_solves("half-job.zarr"))
    assert abs(results.probability[0, 1] / ndtr(-BETA) - 1) < 4 * results.cov[0, 1] < 1


@pytest.mark.slow
def test_a_larger_budget_goes_on_from_a_finished_run(expected, solves):
    before = rh.open_solves("file.zarr")
    result = rh.estimate("model.py", store="file.zarr", max_calls=120, rel_error=0.005)
    assert 0 < sum(solves) == result.calls - len(before)
    assert_goes_on(before, rh.open_solves("file.zarr"))
    assert abs(result.probability / ndtr(-BETA) - 1) < 4 * result.cov < 1


def test_no_stored_file_names_a_module_of_the_package():
    """Private modules may move. Arrays hold only numbers and texts, and a result is loaded without pickle."""
    with zipfile.ZipFile(ARCHIVE) as archive:
        texts = {name: archive.read(name) for name in archive.namelist() if name.endswith((".json", ".npz"))}
    assert len(texts) > 100
    assert [name for name, text in texts.items() if re.search(rb"rarehpc[./](estimators|learning|engine)", text)] == []
