import errno
import os

import numpy as np
import pytest
import zarr
import zarr.core.codec_pipeline

import rarehpc as rh
from rarehpc.store.durable import DurableStore
from rarehpc.store.layout import RUN_GROUP


@pytest.mark.parametrize("pipeline", ["BatchedCodecPipeline", "FusedCodecPipeline"])
def test_every_file_folder_and_deletion_is_synced(pipeline, tmp_path, monkeypatch):
    if not hasattr(zarr.core.codec_pipeline, pipeline):
        pytest.skip("this Zarr has no such pipeline")
    synced, fsync = set(), os.fsync
    monkeypatch.setattr(os, "fsync", lambda file: (synced.add(os.fstat(file).st_ino), fsync(file)))
    (tmp_path / RUN_GROUP).mkdir()
    with zarr.config.set({"codec_pipeline.path": f"zarr.core.codec_pipeline.{pipeline}"}):
        array = zarr.create_group(DurableStore(tmp_path)).create_array(
            "a/done", shape=(2, 4), chunks=(1, 2), dtype=bool
        )
        array[:] = True
        written = [path for path in tmp_path.rglob("*") if path.name != RUN_GROUP]
        assert len(written) > 8 and [path for path in written if path.stat().st_ino not in synced] == []
        synced.clear()
        array[0, :2] = False
    assert synced == {(tmp_path / "a/done/c/0").stat().st_ino}
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "a/done")[0], [False, False, True, True])


def test_a_store_needs_no_hard_links(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", refuse)
    result = rh.estimate(rh.load_problem("linear", beta=2), "form", store=tmp_path / "out.zarr")
    assert rh.open_results(tmp_path / "out.zarr").probability.item() == result.probability
