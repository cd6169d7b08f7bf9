import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.special import ndtr

import rarehpc as rh
from rarehpc.model.system import System


@given(
    st.lists(st.lists(st.integers(0, 3), min_size=1, max_size=4), min_size=1, max_size=4),
    arrays(float, (3, 4), elements=st.floats(allow_nan=False)),
)
def test_cut_sets_give_the_least_of_their_greatest(cut_sets, components):
    expected = np.min([components[:, cut].max(axis=1) for cut in cut_sets], axis=0)
    assert System(cut_sets).values(components).tolist() == expected.tolist()


def test_auto_finds_every_cut_set():
    result = rh.estimate(rh.Problem(lambda u: 3 - u, dim=4, system=[[0, 1], [2, 3]]), seed=1)
    assert result.probability == pytest.approx(2 * ndtr(-3) ** 2, rel=4.5 * result.cov)


@pytest.mark.parametrize("rule", [[], [0, 1], [[]], [[-1]], [["a"]], [[0.5]], ["series"]])
def test_bad_cut_sets_are_explained(rule):
    with pytest.raises(rh.InputError, match="lists of the components' numbers"):
        rh.Problem(lambda u: u, dim=2, system=rule)


def test_a_component_that_g_lacks_is_named():
    with pytest.raises(rh.ModelError, match="component 2, but g returned 2"):
        rh.Problem(lambda u: u, dim=2, system=[[1, 2]]).evaluate([0, 0])
