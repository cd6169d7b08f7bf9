"""Tables of a solver's outputs as known solves."""

import numpy as np
import pandas as pd
import pytest

import rarehpc as rh
from frames import STORE, assert_are_solves_of, outputs_at, problem, sample
from rarehpc.estimators.methods import find_question
from rarehpc.job.known import read_known
from rarehpc.model.portable import Model
from support import command, write

pytestmark = pytest.mark.usefixtures("folder")


def table(count=8):
    rows = []
    for fc, fy in zip(np.linspace(22, 40, count), np.linspace(450, 350, count), strict=True):
        outputs = outputs_at(fc, fy, 4.0)
        drifts = {f"drift[{storey}]": drift for storey, drift in enumerate(outputs["drift"])}
        rows.append({"fc": fc, "fy": fy, "shear": outputs["shear"], **drifts})
    return pd.DataFrame(rows)


def test_an_input_that_only_the_limits_use_needs_no_column():
    known = read_known(table(), problem())
    assert_are_solves_of(problem(), known.solves[0], 8)
    np.testing.assert_allclose(known.solves[0].points[:, 2], 0, atol=1e-9)
    assert not known.warnings
    assert read_known(table().assign(shear=lambda t: t.shear + 1), problem()).digest != known.digest


def test_units_letter_case_and_other_outputs_in_the_header():
    names = {"fc": "fc [MPa]", "shear": "Shear (kN)", "drift[0]": "drift[0] [m]"}
    table().rename(columns=names).assign(FY=1.0).iloc[:, ::-1].to_csv("runs.csv", index=False)
    assert_are_solves_of(problem(), read_known("runs.csv", problem()).solves[0], 8)


def test_rows_without_a_value_or_of_another_design_are_left_out():
    rows = table().astype({"shear": object}).assign(span=4.0)
    rows.loc[1, "shear"], rows.loc[2, "shear"], rows.loc[3, "drift[1]"], rows.loc[4, "span"] = "FAILED", None, None, 5
    known = read_known(rows, problem())
    assert_are_solves_of(problem(), known.solves[0], 4)
    for warning, reason in zip(known.warnings, ["not a number", "span is not 4", "limit has no value"], strict=True):
        assert reason in warning


@pytest.mark.parametrize(
    ("column", "message"), [("shear", "no column for the output shear"), ("drift[0]", r"no column 'drift\[0\]'")]
)
def test_a_missing_column_is_named(column, message):
    with pytest.raises(rh.InputError, match=message):
        read_known(table().drop(columns=column), problem())


def test_solves_serve_at_any_value_of_what_the_solver_does_not_see():
    varied = problem({"sway": "allowed - drift"}, inputs={"allowed": 0.03})
    question = find_question("curve", {"values": [0.01, 0.02], "over": "allowed"}, {}).options
    known = read_known(table().assign(allowed=0.5), varied, question=question)
    assert_are_solves_of(Model(varied, question.variation).problem, known.solves[0], 8)


def test_a_stores_own_table_goes_back_in(capfd):
    sample(problem({"shear": "shear - lateral", "Period": "1 - period"}), samples=12)
    assert_are_solves_of(problem(), read_known(rh.open_solves(STORE), problem()).solves[0], 12)
    on_history = problem({"peak": "500 - max(history)", "slow": "1 - period"})
    with pytest.raises(rh.InputError, match="--output history"):
        read_known(rh.open_solves(STORE), on_history)
    write("runs.csv", command(capfd, "solves", STORE, "--csv", "--output", "history")[1])
    assert_are_solves_of(on_history, read_known("runs.csv", on_history).solves[0], 12)


def test_blank_rows_get_a_warning_where_they_would_be_failures():
    runs = table()
    runs.loc[2, "shear"] = np.nan
    assert not read_known(runs, problem(on_nan="missing")).warnings
    (warning,) = read_known(runs, problem(on_nan="fail")).warnings
    assert "rows without an output (1)" in warning and "too low" in warning
    assert not read_known(runs.dropna(), problem(on_nan="fail")).warnings
