import numpy as np
import pytest
from scipy import stats

import rarehpc as rh

INPUTS = {"strength": stats.norm(100, 8), "load": stats.norm(60, 6), "colour": stats.norm(5, 1)}
MARGIN = rh.Problem(lambda x: x[:, 0] - x[:, 1], inputs=INPUTS)


@pytest.mark.parametrize("method", ["auto", "sis", "form"])
def test_the_design_point_and_ranking_are_those_of_the_plane(method):
    result = rh.estimate(MARGIN, method, seed=0)
    assert list(result.importance) == ["strength", "load", "colour"]
    # A mean of 100 effective samples is off by 0.1 deviations, which moves a share by 0.03.
    assert list(result.importance.values()) == pytest.approx([0.64, 0.36, 0], abs=0.12)
    assert [result.design_point["strength"], result.design_point["load"]] == pytest.approx([74.4, 74.4], abs=4)
    assert "strength" in str(result)


def test_failure_samples_are_weighted_and_physical():
    result = rh.estimate(MARGIN, seed=0)
    strength, load, _ = result.failure_samples.T
    weights = result.failure_weights
    assert (strength <= load).all()
    assert weights.sum() == pytest.approx(1)
    expected = 100 - 6.4 * stats.truncnorm(4, np.inf).mean()
    assert abs(weights @ strength - expected) < 4.5 * 5 * np.sqrt(weights @ weights)


def test_an_input_that_fails_in_both_tails_ranks_first():
    result = rh.estimate(rh.Problem(lambda u: 4 - np.abs(u[:, 7]) - 0.2 * u[:, 0], dim=20), seed=0)
    assert next(iter(result.importance)) == "u7"
    assert abs(result.design_point["u7"]) == pytest.approx(3.85, abs=0.4)


def test_names_stay_text_in_a_notebook():
    result = rh.estimate(rh.Problem(lambda x: 2 - x[:, 0], inputs={"<b>": stats.norm()}), "sus", seed=0)
    assert "&lt;b&gt;" in result._repr_html_()
    assert "<b>" not in result._repr_html_()
