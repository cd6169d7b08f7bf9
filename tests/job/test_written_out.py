"""A job file that holds the whole model: inputs, solver and limits."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.special import ndtr

import rarehpc as rh
from rarehpc.job.job import load_job
from rarehpc.model.portable import unpickled
from rarehpc.model.problem import evaluate_components
from support import ROOT, command, write

pytestmark = pytest.mark.usefixtures("folder")

QUESTION = """
seed = 1
method = "form"
cluster.kind = "serial"

[problem]
limits = { strength = "cap - stress", sway = "9 - load" }
units.stress = "MPa"
inputs.load = { distribution = "normal", mean = 2, std = 0.5 }
inputs.cap = { distribution = "normal", mean = 9, std = 1 }
"""
PROGRAM = """
solver.command = ["awk", "-f", "bar.awk", "bar.in"]
solver.template = "bar.in"
solver.files = ["bar.awk"]
solver.outputs.stress = { file = "stress.txt", column = [0, 1], row = -1 }
"""
FUNCTION = 'solver = { function = "bar.py:bar", on_error = "bound" }'
SCRIPT = "solver = { command = 'bin/bar {{load}}', outputs.stress = 'stress' }"


def job(solver, text=QUESTION):
    """In a folder that is not the working one."""
    write("my bar/bar.in", "{{load}}\n")
    write("my bar/bar.awk", '{ printf "%.15e %.15e\\n", $1, 2 * $1 > "stress.txt" }')
    write("my bar/bar.py", 'def bar(load):\n    return {"stress": [load, 2 * load]}')
    write("my bar/bin/bar", """#!/bin/sh\nawk "BEGIN { print \\"stress:\\", 2 * $1 }"\n""").chmod(0o755)
    return write("my bar/job.toml", text + solver)


@pytest.mark.parametrize("solver", [PROGRAM, FUNCTION, SCRIPT])
def test_a_solver_is_found_from_the_job_file_here_and_on_a_worker(solver):
    (case,) = load_job(job(solver)).cases
    for problem in case.model.problem, unpickled(case.model.pickled):
        assert evaluate_components(problem, [2, 0]).tolist() == [[3, 6]]


def test_limits_are_swept_and_cut_sets_are_not():
    text = QUESTION.replace('"9 - load"', '["9 - load", "8 - load"]') + 'system = [["strength", "sway"]]\n'
    cases = load_job(job(PROGRAM, text)).cases
    assert [case.model.problem.evaluate([0, 0])[0] for case in cases] == [7, 6]


def test_a_job_goes_on_after_its_folder_has_moved_and_the_report_shows_its_model(capfd):
    results = rh.run_study(job(PROGRAM), store="bar.zarr", progress=False)
    assert results["probability"].item() == pytest.approx(ndtr(-5 / 2**0.5), rel=1e-3)
    shutil.move("my bar", "moved")
    assert "1 done, 0 to run" in command(capfd, "run", "moved/job.toml", "--store", "bar.zarr")[2]
    _, path, _ = command(capfd, "report", "bar.zarr")
    page = Path(path.strip()).read_text(encoding="utf-8")
    assert all(part in page for part in ("strength: cap - stress", "stress in MPa", "awk -f", "file = stress.txt"))


@pytest.mark.parametrize(
    ("solver", "words"),
    [
        (PROGRAM.replace("template", "templates"), "solver: unknown key 'templates'. Did you mean 'template'"),
        (PROGRAM.replace('= "bar.in"', '= "bar.inp"'), "template: there is no file .*my bar/bar.inp"),
        (PROGRAM.replace("column", "colunm"), "outputs.stress: unknown key 'colunm'"),
        (PROGRAM + "solver.timeout = [1, 2]", "timeout = .* is not allowed"),
        (PROGRAM + "solver.shell = 'no'", "Use true or false"),
        ("solver.command = 'echo {{load}}'", "outputs is missing"),
        ("solver.timeout = 5", "either command"),
        (FUNCTION.replace(":bar", ":baar"), "unknown function 'baar'"),
        (FUNCTION.replace(":bar", ""), "Name a function in a file"),
        ("", "unknown name 'stress'"),
        ("formula = 'cap'", "Give either limits"),
    ],
)
def test_a_mistake_is_found_before_any_solve(solver, words):
    with pytest.raises(rh.InputError, match=words):
        load_job(job(solver))


@pytest.mark.calculix
def test_the_manuals_job_reads_what_the_calculix_starter_does():
    listing = (ROOT / "docs/jobs.md").read_text(encoding="utf-8").split("```toml")[2].split("```")[0]
    shutil.copy(ROOT / "examples/calculix/cantilever.inp", ".")
    (case,) = load_job(write("job.toml", listing)).cases
    starter = rh.load_problem(ROOT / "examples/calculix/model.py")
    ours = case.model.plain
    medians = [evaluate_components(problem, np.zeros(problem.dim))[0, :2] for problem in (ours, starter)]
    np.testing.assert_allclose(*medians, rtol=2e-3)  # their Poisson's ratios differ a little
