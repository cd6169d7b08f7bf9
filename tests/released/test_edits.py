"""Stores that recorded no statement tell a change of the problem from what they do hold."""

import json
import runpy
import shutil
from pathlib import Path

import pytest

import rarehpc as rh
from support import ROOT

WIDER = "cov=0.2", "cov=0.3"
REFACTORED = "x[:, 0] - x[:, 2] * x[:, 1]", "x[:, 0] - x[:, 1] * x[:, 2]"
TIDIED = "import rarehpc as rh", "import math\n\nimport rarehpc as rh"
CORRELATED = "on_nan=", 'correlation={("resistance", "load"): 0.3}, on_nan='
SCRIPT = {"store": "script.zarr", "max_calls": 150, "seed": 1, "accept_edits": True}
PATCHY = {"store": "patchy.zarr", "method": "sus", "samples": 200, "seed": 1, "accept_edits": True}
CALLS = {
    "file": lambda: rh.estimate("model.py", store="file.zarr", max_calls=60, accept_edits=True).probability,
    "job": lambda: rh.run_study("job.toml", accept_edits=True, progress=False).probability.values[0].tolist(),
    "half-sampling": lambda: (
        rh.estimate("model.py", "sus", samples=100, store="half-sampling.zarr", accept_edits=True).probability
    ),
    "solve-for": lambda: rh.curve("model.py", [0], store="solve-for.zarr", max_calls=50, accept_edits=True),
}


@pytest.fixture
def expected(folder):
    shutil.unpack_archive(ROOT / "tests/data/stores-fb9a4be.zip")
    return json.loads(Path("expected.json").read_text())


def edit(*changes):
    for old, new in changes:
        text = Path("model.py").read_text()
        assert old in text
        Path("model.py").write_text(text.replace(old, new))


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("file", WIDER, r"load was lognormal \(mean 200, std 40\), and is now lognormal \(mean 200, std 60\)"),
        ("job", WIDER, "The input load was"),
        ("job", CORRELATED, "correlation of resistance and load: 0.3"),
        ("job", ('"factor": 1.0', '"factor": 1.1'), "factor was 1, and is now 1.1"),
        ("job", ("on_nan=", 'system="series", on_nan='), "system was None"),
        ("solve-for", WIDER, "The input load was"),
        ("half-sampling", WIDER, "At a kept solve, the input load was"),
        ("half-sampling", CORRELATED, "At a kept solve, the input load was"),
    ],
)
def test_an_edited_input_is_refused(name, change, words, expected):
    edit(change)
    with pytest.raises(rh.InputError, match=words):
        CALLS[name]()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "changes"), [("file", [REFACTORED, TIDIED]), ("job", [REFACTORED, TIDIED]), ("half-sampling", [TIDIED])]
)
def test_an_edit_of_the_code_is_accepted_and_the_store_then_knows_its_inputs(name, changes, expected):
    edit(*changes)
    assert CALLS[name]() == pytest.approx(expected[name]["answer"]["probability"], rel=1e-6)
    edit(("cov=0.2", "cov=0.20000005"))
    with pytest.raises(rh.InputError, match="The input load differs"):
        CALLS[name]()


def test_a_store_with_only_the_text_accepts_an_edit_of_g_and_refuses_where_it_cannot_tell(expected):
    shutil.rmtree("job.zarr/details")  # as 0e50e6c wrote it
    edit(TIDIED)
    with pytest.raises(rh.InputError, match=r"too little to tell.*put back the file's old text"):
        CALLS["job"]()
    edit(TIDIED[::-1], REFACTORED, ("inputs = {", "# In kN.\ninputs = {"))
    assert CALLS["job"]() == expected["job"]["answer"]["probability"]


def test_a_scripts_rare_state_and_meaning_of_nan_are_noticed(expected):
    script = runpy.run_path("script.py")
    with pytest.raises(rh.InputError, match=r"B was bernoulli, with p = 0\.0001"):
        rh.estimate(script["accident"](1e-2), **SCRIPT)
    for meaning in "fail", "bound", "raise":
        with pytest.raises(rh.InputError, match=f"was 'safe', and is now '{meaning}'"):
            rh.estimate(script["patchy"](meaning), **PATCHY)
