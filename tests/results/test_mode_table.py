import json
import math
import shutil

import numpy as np
import pytest

import made_up
import rarehpc as rh
from made_up import case, dataset, modes
from support import command, write

JOB = """
    repetitions = 3
    store = "frame.zarr"
    problem = "frame.py"
    method = {name = "auto", learn = false}
    cluster = {kind = "serial"}
"""
MODEL = """
    from scipy import stats
    import rarehpc as rh

    def frame(load, wind):
        return {"stress": 1e7 * load, "drift": 0.002 * wind}

    problem = rh.Problem(
        rh.Solver(frame, vectorized=True),
        inputs={"load": stats.norm(), "wind": stats.norm()},
        limits={"strength": "3.6e7 - stress", "sway": "0.006 - drift", "uplift": "stress + 8e7"},
        units={"load": "kN", "stress": "Pa"},
    )
"""


def test_a_study_shows_its_modes_in_the_summary_and_the_report(folder, capfd):
    write("frame.py", MODEL)
    results = rh.run_study(write("job.toml", JOB), progress=False)
    table = rh.summarize(results, modes=True).loc[0]
    for name, exact in {"strength": 1.591e-4, "sway": 1.350e-3}.items():
        assert table["probability"][name] == pytest.approx(exact, rel=4 * table["cov"][name])
    assert (table["is_bound"].tolist(), table["governs"].tolist()) == ([False, False, True], [False, True, False])

    text = command(capfd, "summary", "frame.zarr")[1]
    assert f"{table['probability']['sway']:.3e}" in text
    assert f"below {table['interval_high']['uplift']:.1e}" in text
    assert "Governed by sway." in text
    listed = json.loads(command(capfd, "summary", "frame.zarr", "--json")[1])[0]["modes"]
    assert listed["sway"]["probability"] == table["probability"]["sway"]
    assert " kN " in command(capfd, "summary", "frame.zarr", "--sensitivity")[1]

    assert command(capfd, "report", "frame.zarr")[0] == 0
    page = (folder / "frame.html").read_text(encoding="utf-8")
    for shown in "Governed by sway.", "load [kN]", "sway: 0.006 - drift", "stress in Pa", "when any limit is":
        assert shown in page


def test_the_command_line_prints_modes_as_json(folder, capfd):
    write("frame.py", MODEL)
    found = json.loads(command(capfd, "estimate", "frame.py", "--method", "form", "--json")[1])
    assert [mode["beta"] for mode in found["modes"].values()] == pytest.approx([3.6, 3, 8])
    assert found["units"]["load"] == "kN"


def test_repetitions_narrow_an_interval_but_not_a_bound():
    runs = [modes(sway=1e-3, shear=0.85e-3, uplift=-1e-5)] * 4
    one, four = (
        rh.summarize(dataset(case([2e-3] * count, mode_estimates=runs[:count])), modes=True).loc[0] for count in (1, 4)
    )
    assert (one["governs"].tolist(), four["governs"].tolist()) == ([True, True, False], [True, False, False])
    assert four["interval_high"].tolist() == pytest.approx([1.05e-3, 1.05 * 0.85e-3, 1e-5])


def test_the_summary_says_where_the_intervals_cannot_tell(folder, capfd):
    close, clear = (case([2e-3], mode_estimates=modes(sway=1e-3, shear=shear)) for shear in (0.9e-3, 1e-4))
    text = command(capfd, "summary", made_up.store(folder / "two.zarr", close, clear, case([1e-3])))[1]
    assert "Governed by sway or shear (the intervals cannot tell which): case 0.\nGoverned by sway: case 1." in text


def test_a_store_from_before_modes_has_none(folder):
    store = made_up.store(folder / "old.zarr", case([1e-3]))
    shutil.rmtree(store / "mode_estimates")
    assert rh.summarize(store, modes=True).empty


def test_unchecked_answers_are_never_averaged_as_if_checked(folder, capfd):
    predicted = case(np.linspace(1e-3, 1.01e-3, 6), status="unchecked", mode_estimates=modes(sway=1e-3, shear=1e-4))
    mixed = case([1e-3, 3e-3, 0.5], status=["converged", "converged", "unchecked"])
    store = made_up.store(folder / "quick.zarr", predicted, mixed)
    summary = rh.summarize(store)
    assert (summary["mean"].tolist(), summary["unchecked"].tolist()) == (pytest.approx([1.005e-3, 2e-3]), [6, 1])
    assert summary["interval_high"][0] == pytest.approx(2 * 1.005e-3)
    assert all(math.isnan(summary[name][0]) for name in ("std_error", "relRMSE", "relEff", "coverage"))
    assert rh.summarize(store, modes=True)["interval_high"][0, "sway"] == pytest.approx(1.1e-3)

    text = command(capfd, "summary", store)[1]
    assert "Only predicted, and checked by no solve: case 0." in text
    assert "are left out: case 1." in text
    assert "did not converge" not in text
    assert command(capfd, "report", store, "--cases", "0")[0] == 0
    assert "no solve has checked it" in (folder / "quick.html").read_text(encoding="utf-8")
