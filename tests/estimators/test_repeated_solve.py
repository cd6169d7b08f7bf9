import numpy as np
import pytest

import rarehpc as rh


@pytest.mark.parametrize("noise", [0, 1e-17, 1e-3])
@pytest.mark.parametrize("max_calls", [2_000_000, pytest.param(100, marks=pytest.mark.slow)])
def test_one_solve_tells_whether_identical_solves_differ(noise, max_calls):
    def g(u):
        points.append(tuple(u))
        return 6 - u[0] - u[1] + noise * rng.standard_normal()

    points, rng = [], np.random.default_rng(0)
    result = rh.estimate(rh.Problem(g, dim=4, vectorized=False), seed=1, max_calls=max_calls)
    assert any("Identical solves differ" in warning for warning in result.warnings) == bool(noise)
    assert len(set(points)) < len(points) == result.calls <= max_calls
