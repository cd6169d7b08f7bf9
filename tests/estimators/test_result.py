import numpy as np
import pytest

import rarehpc as rh
from counted import Counted


def test_a_result_is_saved_and_loaded_with_its_samples(folder):
    result = rh.estimate(Counted().problem, "sus", samples=200, seed=1)
    result.save("beam.result")
    loaded = rh.Result.load("beam.result")
    assert (loaded, str(loaded)) == (result, str(result))
    np.testing.assert_array_equal(loaded.failure_samples, result.failure_samples)
    np.testing.assert_array_equal(loaded.failure_weights, result.failure_weights)

    whole = (folder / "beam.result").read_bytes()
    for damaged in b"", whole[: len(whole) // 2], b"probability 1e-3":
        (folder / "beam.result").write_bytes(damaged)
        with pytest.raises(rh.InputError, match="not a whole result"):
            rh.Result.load("beam.result")


def test_one_without_an_estimate_is_saved_too(folder):
    rh.estimate(Counted().problem, "sus", max_calls=1).save("none.npz")
    loaded = rh.Result.load("none.npz")
    assert (np.isnan(loaded.probability), loaded.failure_samples, loaded.status) == (True, None, "budget")
