"""A solver's outputs among the kept solves."""

import gc
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import rarehpc as rh
from frames import INPUTS, SOLVES, STORE, frame, outputs_at, problem, sample
from rarehpc.store.table import Table

pytestmark = pytest.mark.usefixtures("folder")


def assert_holds_the_outputs(store=STORE):
    solves, history = rh.open_solves(store), rh.open_output(store, "history").values
    assert len(history) == len(solves) > 0
    for row, values in zip(solves.to_dict("records"), history, strict=True):
        if row["error"]:
            assert np.isnan([row["shear"], *values]).all()
            continue
        expected = outputs_at(row["fc"], row["fy"], row["span"])
        assert (row["shear"], row["drift[1]"]) == (expected["shear"], expected["drift"][1])
        np.testing.assert_array_equal(values, expected["history"])


def test_all_outputs_are_kept_with_each_limits_margin():
    sample(problem())
    sample(problem({"period": "1 - period", "g": "shear - 100"}), samples=5)
    solves = rh.open_solves(STORE)
    outputs, margins = ["shear", "drift[0]", "drift[1]", "period"], ["strength", "sway", "margin_period", "margin_g"]
    assert list(solves) == ["case", "repetition", "level", *INPUTS, *outputs, "g", *margins, "seconds", "error"]
    np.testing.assert_allclose(solves.sway[:30], 0.03 - solves["drift[1]"][:30])
    np.testing.assert_allclose(solves.margin_period[30:], 1 - solves.period[30:])
    assert_holds_the_outputs()
    np.testing.assert_array_equal(rh.open_output(STORE, "drift", case=1)[:, 0], solves["drift[0]"][30:])
    assert xr.open_zarr(STORE, group="solves/0/outputs", consolidated=False).history.shape == (30, 500)
    with pytest.raises(rh.InputError, match="Did you mean 'history'"):
        rh.open_output(STORE, "histroy")


def test_outputs_with_names_that_the_table_or_the_disk_cannot_take():
    def odd(fc):
        return {"g": fc, "error": 2 * fc, "a/b": np.full(101, fc), "U": np.full((11, 10), fc), "u": np.zeros(101)}

    sample(problem({"g": "40 - g"}, odd), samples=3)
    solves = rh.open_solves(STORE)
    np.testing.assert_array_equal(
        solves[["output_g", "output_error", "g"]].T, [solves.fc, 2 * solves.fc, 40 - solves.fc]
    )
    np.testing.assert_array_equal(rh.open_output(STORE, "a/b")[:, 100], solves.fc)
    np.testing.assert_array_equal(rh.open_output(STORE, "U")[:, 10, 9], solves.fc)


@pytest.mark.slow
def test_outputs_stay_in_step_where_solves_have_none(monkeypatch):
    def patchy(fc, fy, span):
        if int(fc * 1000) % 3 != 2:
            raise ArithmeticError("no convergence")
        return frame(fc, fy, span)

    monkeypatch.setattr("rarehpc.study.recorder._MOST_UNWRITTEN_BYTES", 0)
    sample(rh.Problem(rh.Solver(patchy, on_error="safe"), inputs=INPUTS, limits={"a": "shear - lateral"}))
    assert rh.open_solves(STORE).error[0]
    assert_holds_the_outputs()


@pytest.mark.slow
def test_a_long_output_that_was_written_without_its_rows_does_not_count(monkeypatch):
    append = Table.append

    def full_disk(table, columns, rows):
        if len(table):
            raise OSError("no space")
        append(table, columns, rows)

    with monkeypatch.context() as patch, pytest.raises(rh.RarehpcError, match="no space"):
        patch.setattr("rarehpc.study.recorder._MOST_UNWRITTEN_BYTES", 0)
        patch.setattr(Table, "append", full_disk)
        sample(problem())
    assert xr.open_zarr(STORE, group="solves/0/outputs", consolidated=False).sizes["solve"] > len(rh.open_solves(STORE))
    assert_holds_the_outputs()
    kept, before = len(rh.open_solves(STORE)), len(SOLVES)
    sample(problem())
    assert kept + len(SOLVES) - before == len(rh.open_solves(STORE)) == 30
    assert_holds_the_outputs()


@pytest.mark.parametrize(("vectorized", "is_kept"), [(False, True), (True, False)])
def test_a_study_keeps_the_solves_of_a_solver_that_takes_one_point(vectorized, is_kept):
    solver = rh.Solver(lambda fc: {"y": 2 * fc}, vectorized=vectorized)
    job = {"problem": rh.Problem(solver, inputs=INPUTS, limits={"a": "70 - y"}), "method": {"name": "mc", "samples": 9}}
    rh.run_study(job | {"cluster": {"kind": "serial"}}, store=STORE, progress=False)
    assert Path(STORE, "solves/0").exists() == is_kept


@pytest.mark.slow
def test_memory_does_not_grow_with_the_histories():
    solver = rh.Solver(lambda fc: {"peak": fc, "history": np.repeat(fc[:, None], 10_000, axis=1)}, vectorized=True)
    gc.collect()
    tracemalloc.start()
    try:
        sample(rh.Problem(solver, inputs=INPUTS, limits={"a": "40 - peak"}), samples=5000)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    history = rh.open_output(STORE, "history")
    assert peak < history.nbytes / 2
    np.testing.assert_array_equal(history[::500, -1], rh.open_solves(STORE).fc[::500])
