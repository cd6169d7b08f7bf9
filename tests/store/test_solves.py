import gc
import io
import itertools
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import rarehpc as rh
from counted import INPUTS, Counted, two_modes
from rarehpc.store import durable
from rarehpc.store.solves import HEAD
from rarehpc.store.writing import Store
from studies import run, solves, write_study
from support import command, hierarchy, started, wait_for

pytestmark = pytest.mark.usefixtures("folder")
SMALL = {"method": "sus", "samples": 100, "seed": 1, "store": "beam.zarr"}


def plain_table(store="beam.zarr", case=0):
    return xr.open_zarr(store, group=f"solves/{case}", consolidated=False).table.to_pandas()


def test_the_table_holds_each_solve_with_its_inputs_and_components(capfd):
    model = Counted(two_modes, system="series")
    result = rh.estimate(model.problem, **SMALL)
    table = rh.open_solves("beam.zarr")
    assert list(table) == ["case", "repetition", "level", *INPUTS, "g", "g[0]", "g[1]", "seconds", "error"]
    assert len(table) == result.calls == model.solves
    np.testing.assert_array_equal(table[["g[0]", "g[1]"]], two_modes(table[list(INPUTS)].to_numpy()))
    np.testing.assert_array_equal(table.g, table[["g[0]", "g[1]"]].min(axis=1))
    assert (table.seconds > 0).all()
    assert set(table.error) == {""}

    np.testing.assert_array_equal(plain_table()[["load", "g"]], table[["load", "g"]])
    printed = pd.read_csv(io.StringIO(command(capfd, "solves", "beam.zarr", "--csv")[1]))
    pd.testing.assert_frame_equal(printed.drop(columns="error"), table.drop(columns="error"), rtol=1e-12)
    assert f"{result.calls} solves in" in command(capfd, "solves", "beam.zarr")[1]
    assert f"{result.calls} solves are kept" in command(capfd, "status", "beam.zarr")[1]


@pytest.mark.slow
def test_each_level_has_its_own_variables():
    result = rh.estimate(hierarchy([2, 3]), **SMALL | {"method": "mlsus"})
    table = rh.open_solves("beam.zarr")
    assert tuple(table.groupby("level").size()) == result.calls_per_level
    np.testing.assert_array_equal(table.u2.isna(), table.level == 0)


@pytest.mark.slow
def test_a_field_is_kept_as_its_terms_and_a_taken_name_gets_a_prefix():
    field = rh.RandomField(np.linspace(0, 1, 200), "exponential", length=0.5, terms=3)
    problem = rh.Problem(lambda x: x[:, 0] - 8.5 - x[:, 1:].mean(axis=1), inputs={"g": 9.81, "k": field})
    rh.estimate(problem, **SMALL)
    table, terms = rh.open_solves("beam.zarr"), [f"k.term[{term}]" for term in range(3)]
    assert list(table)[3:-2] == [*terms, "input_g", "g"]
    np.testing.assert_allclose(problem.evaluate(table[terms]), table.g, atol=1e-12)


def test_a_solve_that_raises_is_kept_with_its_error_and_only_such_ones_are_tried_again():
    def fragile(x):
        if is_broken and (x[:, 0] > 2.6).any():
            raise ArithmeticError("the mesh is inverted")
        return x[:, 2] - x[:, 0]

    is_broken, model = True, Counted(fragile)
    with pytest.raises(rh.ModelError, match="the mesh is inverted"):
        rh.estimate(model.problem, **SMALL)
    table = rh.open_solves("beam.zarr")
    np.testing.assert_array_equal(table.error.str.contains("the mesh is inverted"), table.load > 2.6)
    np.testing.assert_array_equal(table.g.isna(), table.load > 2.6)

    is_broken = False
    result = rh.estimate(model.problem, **SMALL)
    solved = rh.open_solves("beam.zarr").dropna(subset="g")
    assert solved.load.is_unique
    assert model.solves == len(solved) + 2  # and the two that show that g is the same
    assert result == rh.estimate(model.problem, **SMALL | {"store": None})


def test_a_failed_program_leaves_its_message_where_the_run_goes_on():
    script = 'awk \'BEGIN { if ({{load}} > 2.2) { print "diverged" > "/dev/stderr"; exit 3 } print 1 }\''
    program = rh.ExternalProgram(script, shell=True, on_error="fail", scratch="scratch")
    rh.estimate(rh.Problem(program, inputs=INPUTS), "mc", samples=12, seed=1, store="beam.zarr")
    table = rh.open_solves("beam.zarr")
    assert 0 < (table.load > 2.2).sum() < 12
    np.testing.assert_array_equal(table.error.str.contains("status 3.*diverged"), table.load > 2.2)
    np.testing.assert_array_equal(table.g, np.where(table.load > 2.2, -np.inf, 1))


@pytest.mark.slow
def test_a_job_keeps_solves_if_it_learns_or_says_so():
    write_study(repetitions=2)
    run()
    with pytest.raises(rh.InputError, match="keep_solves = true"):
        rh.open_solves("out.zarr")
    kept = run(store="kept.zarr", keep_solves=True)
    np.testing.assert_array_equal(kept.probability, rh.open_results("out.zarr").probability)
    assert rh.open_solves("kept.zarr").groupby("repetition").size().tolist() == kept.calls[0].values.tolist()

    learning = {"method": "auto", "method__max_calls": 40, "repetitions": 1}
    assert run(store="learns.zarr", **learning).calls.sum() == len(rh.open_solves("learns.zarr"))
    run(store="does-not-keep.zarr", keep_solves=False, **learning)
    assert not Path("does-not-keep.zarr/solves").exists()


@pytest.mark.slow
def test_a_crash_at_any_write_leaves_a_whole_table(monkeypatch):
    write_study(repetitions=1, method='name = "mc"\nsamples = 1')
    run(keep_solves=True)
    columns, write_file = [*HEAD, "u0"], durable.write_file
    for crash_at in itertools.count():
        writes, case = itertools.count(), crash_at + 1

        def crashing(*arguments, writes=writes, crash_at=crash_at):
            if next(writes) >= crash_at:
                raise OSError("no power")
            write_file(*arguments)

        def add(value, case=case):
            writer = Store(Path("out.zarr")).solves
            writer.add(case, False, columns, np.full((3, len(columns)), value), {1: f"error {value}"})
            writer.flush()

        add(1.0)
        with monkeypatch.context() as patch:
            patch.setattr(durable, "write_file", crashing)
            try:
                add(2.0)
                break
            except OSError:
                assert plain_table("out.zarr", case).u0.tolist() == [1] * 3
        add(3.0)
        table = rh.open_solves("out.zarr").query(f"case == {case}")
        assert table.u0.tolist() == [1] * 3 + [3] * 3
        assert table.error.tolist() == ["", "error 1.0", "", "", "error 3.0", ""]
    assert crash_at >= 4


@pytest.mark.slow
def test_solves_can_be_read_during_a_run_and_outlast_sigkill(capfd):
    write_study(repetitions=1, delay=0.01)
    arguments = "estimate", "model.py", "--method", "sus", "--seed", 1, "--store", "beam.zarr"
    with started(*arguments) as process:
        wait_for(lambda: Path("beam.zarr/solves/0/table/c.0.0").exists() and len(plain_table()) > 50)
        assert len(rh.open_solves("beam.zarr")) > 50
        assert "ETA 0:" in wait_for(lambda: "ETA 0:" in (text := command(capfd, "status", "beam.zarr")[1]) and text)
        process.kill()
    write_study(repetitions=1, delay=0)
    kept, before = len(rh.open_solves("beam.zarr")), solves()
    result = rh.estimate("model.py", "sus", store="beam.zarr")
    assert solves() - before == result.calls - kept
    assert len(rh.open_solves("beam.zarr")) == result.calls
    assert result == rh.estimate("model.py", "sus", seed=1)


@pytest.mark.slow
def test_a_million_solves_take_few_files_and_no_more_memory():
    problem = rh.Problem(
        lambda x: 14 - x.sum(axis=1), inputs={f"x{n}": rh.distribution("normal", mean=1, std=1) for n in range(10)}
    )

    def peak(store, count):
        gc.disable()  # or the peak depends on whether a collection happens to fall between two requests
        tracemalloc.start()
        try:
            rh.estimate(problem, "mc", samples=10**7, max_calls=count, seed=1, store=store)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
            gc.enable()

    small, large = peak("small.zarr", 500_000), peak("large.zarr", 1_000_000)
    assert large < 1.25 * small
    assert sum(path.is_file() for path in Path("large.zarr/solves").rglob("*")) < 70
    assert peak("large.zarr", 2_000_000) < 1.5 * small  # with its replay, which holds a few chunks
    assert len(plain_table("large.zarr")) + len(plain_table("large.zarr", 1)) == 2_000_000
