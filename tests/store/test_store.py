import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import rarehpc as rh
from rarehpc.store.layout import VARIABLES
from studies import run, write_study
from support import ROOT, write

pytestmark = pytest.mark.usefixtures("folder")


def test_a_store_of_format_1_opens_whole():
    shutil.unpack_archive(ROOT / "tests/data/format-1.zip", "old")
    expected = json.loads(Path("old/expected.json").read_text())
    results, plain = rh.open_results("old/study.zarr"), xr.open_zarr("old/study.zarr", consolidated=False)
    done = results.done.values
    assert done.tolist() == expected.pop("done")
    for name, values in expected.pop("rows").items():
        assert results[name].values[done].tolist() == plain[name].values[done].tolist() == values
    for name, values in expected.pop("labels").items():
        assert results[name].values.tolist() == values
    assert rh.open_failures("old/study.zarr", 0).failure_samples[0, 0].values.tolist() == expected.pop("failure")
    assert not expected

    extended = run("old/job.toml", store="old/study.zarr", repetitions=5)
    assert extended.sizes["case"] == results.sizes["case"]
    np.testing.assert_array_equal(extended.probability.values[:, :3][done], results.probability.values[done])


@pytest.mark.parametrize("kind", ["folder", "file", "other zarr"])
def test_what_is_not_a_store_is_never_overwritten(kind):
    write_study()
    if kind == "other zarr":
        zarr.create_group("out.zarr")
    else:
        write("out.zarr/thesis.tex" if kind == "folder" else "out.zarr", "mine")
    before = sorted(Path().rglob("*"))
    with pytest.raises(rh.InputError, match="not a rarehpc store"):
        run()
    assert sorted(Path().rglob("*")) == before


def test_a_later_format_is_refused():
    write_study(repetitions=1)
    run()
    zarr.open_group("out.zarr").attrs["format_version"] = 99
    with pytest.raises(rh.InputError, match=r"format 99.*Upgrade"):
        rh.open_results("out.zarr")


def test_every_variable_is_synced_before_done_is_set(monkeypatch):
    write_study(repetitions=1)
    events, sync, move = [], os.fsync, os.replace

    def noting_move(source, target):
        events.append(("moved", Path(source).stat().st_ino, Path(target)))
        move(source, target)

    monkeypatch.setattr(os, "fsync", lambda file: (sync(file), events.append(("synced", os.fstat(file).st_ino, None))))
    monkeypatch.setattr(os, "replace", noting_move)
    run()
    chunks = [(n, event) for n, event in enumerate(events) if event[2] and event[2].name.startswith("c.0.0")]
    assert chunks[-1][1][2].parent.name == "done"
    assert {"probability", "status", "history"} <= {event[2].parent.name for _, event in chunks}
    for number, (_, inode, path) in chunks:
        assert events[number - 1] == ("synced", inode, None)
        assert events[number + 1] == ("synced", path.parent.stat().st_ino, None)


def test_a_store_killed_while_it_grew_is_read_and_mended(monkeypatch):
    write_study(repetitions=2)
    before, resize, resized = run(), zarr.Array.resize, []

    def dying(array, shape):
        if len(resized) == len(VARIABLES) // 2:
            raise KeyboardInterrupt
        resized.append(resize(array, shape))

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(zarr.Array, "resize", dying)
        run(repetitions=4)
    np.testing.assert_array_equal(rh.open_results("out.zarr").probability[:, :2], before.probability)
    run()
    assert xr.open_zarr("out.zarr", consolidated=False).done.values.tolist() == [[True, True, False, False]]


def test_a_job_can_keep_failure_samples():
    write_study(repetitions=2)
    run(store="plain.zarr")
    with pytest.raises(rh.InputError, match="keep_samples"):
        rh.open_failures("plain.zarr")
    run(keep_samples=10)
    run(keep_samples=10, repetitions=3, cluster__placement="workers")
    for failures in rh.open_failures("out.zarr"), xr.open_zarr("out.zarr", group="failures/0", consolidated=False):
        assert failures.failure_samples.shape == (3, 10, 2)
        assert failures.failure_samples.sel(input="u0").min() >= 2.5
        assert failures.failure_weights.sum("sample").values == pytest.approx(1)
        assert (failures.importance.sel(driver="u0") > 0.6).all()
