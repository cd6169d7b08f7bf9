"""Studies that 0e50e6c left half finished go on with the same command.

In each store of the archive, SIGTERM stopped the second of three repetitions. uninterrupted.json has the solves made
until then, and what that version found when it was left alone.
"""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest

import rarehpc as rh
from rarehpc import bundled
from rarehpc.model.editions import known_editions
from rarehpc.model.loading import builtin_problems, find_problem
from support import ROOT, command, write


@pytest.fixture
def uninterrupted(folder):
    with zipfile.ZipFile(ROOT / "tests/data/half-finished-0e50e6c.zip") as archive:
        archive.extractall()
    return json.loads(Path("uninterrupted.json").read_text())


@pytest.mark.parametrize("name", ["formula-sus", "formula-auto", "flow-cell"])
def test_a_study_goes_on_without_a_flag_and_repeats_no_solve(name, uninterrupted, solves, capfd):
    before, expected = rh.open_results(f"{name}.zarr"), uninterrupted[name]
    assert before.done.values.tolist() == [[True, False, False]]

    status, _, errors = command(capfd, "run", f"{name}.toml")

    assert status == 0, errors
    after = rh.open_results(f"{name}.zarr")
    assert after.sizes["case"] == 1
    assert after.history[0, 0] == before.history[0, 0]
    assert sum(solves) == after.calls.sum() - expected["solved"]
    if name == "formula-auto":  # its last samples may be others than that version's
        assert np.all(np.abs(np.log(after.probability[0] / expected["probability"])) < 4 * 2**0.5 * after.cov[0])
    else:
        np.testing.assert_allclose(after.probability[0], expected["probability"], rtol=1e-6)
        assert after.calls[0].values.tolist() == expected["calls"]


def test_the_store_takes_the_new_reference_and_new_cases(uninterrupted, capfd):
    assert rh.open_results("flow-cell.zarr").reference.values.tolist() == [4.65e-7]
    status, _, errors = command(capfd, "run", "flow-cell.toml", "--set", "method.samples=[50, 20]")
    assert status == 0, errors
    assert rh.open_results("flow-cell.zarr").reference.values.tolist() == [4.82e-7, 4.82e-7]


def test_a_users_edit_of_a_built_in_problem_is_refused(uninterrupted, folder, monkeypatch, capfd):
    shutil.copytree(ROOT / "problems", folder / "checkout/problems")
    edited = folder / "checkout/problems/flow_cell.py"
    edited.write_text(edited.read_text().replace("SHORTEST_TIME = 0.03", "SHORTEST_TIME = 0.04"))
    monkeypatch.setattr(bundled, "_PACKAGE", folder / "checkout/rarehpc")
    status, _, errors = command(capfd, "run", "flow-cell.toml")
    assert status == 2
    assert "has changed" in errors


@pytest.mark.parametrize("name", builtin_problems())
def test_each_built_in_file_is_a_known_edition(name):
    digest = find_problem(name, {}, ROOT).digest
    assert any(digest in line for line in known_editions(name)), (
        f"Add {digest} to this problem's file in problems/editions: to its last line if g is unchanged, otherwise "
        "as a new line."
    )


def test_rows_with_and_without_learning_never_share_a_case(uninterrupted):
    rh.run_study("formula-auto.toml", progress=False)
    results = rh.run_study("formula-auto.toml", overrides={"method.learn": True, "repetitions": 1}, progress=False)
    assert results.learn.values.tolist() == [False, True]
    again = rh.run_study("formula-auto.toml", progress=False)
    np.testing.assert_array_equal(again.probability, results.probability)


def test_a_problems_option_keeps_a_name_that_a_method_has_taken_since(folder, capfd):
    write("model.py", "import rarehpc as rh\ndef problem(batch=1): return rh.Problem(lambda u: batch - u, 1)")
    job = write("job.toml", 'method = "auto"\n[problem]\nname = "model.py"\nbatch = 2\n[cluster]\nkind = "serial"')
    assert rh.run_study(job, progress=False).batch.values.tolist() == [2]
    status, output, _ = command(capfd, "estimate", "model.py", "--set", "batch=2", "--seed", "1", "--json")
    assert status == 0
    assert abs(json.loads(output)["probability"] / 0.02275 - 1) < 4 * json.loads(output)["cov"]
