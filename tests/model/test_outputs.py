import numpy as np
import pytest

import rarehpc as rh
from rarehpc.estimators.answers import answer
from rarehpc.estimators.protocol import Request
from rarehpc.model.outputs import pack, stack_outputs, unpack
from rarehpc.model.problem import attempt, shape_of
from rarehpc.model.system import stack_components

NAN = np.nan


def test_packed_rows_give_back_their_outputs():
    outputs = {"a": np.array([1.0, NAN, 3]), "b": np.arange(18.0).reshape(3, 2, 3)}
    rows = np.vstack([pack(outputs, ["b", "a"]), np.full((1, 11), -np.inf)])
    np.testing.assert_equal(unpack(rows, ["b", "a"]), stack_outputs([outputs, {}], [3, 1]))
    assert unpack(rows[3:], ["b", "a"]) == {} == unpack(pack({}, ["a"], 2), ["a"])


def test_only_nan_may_come_in_another_shape():
    stacked = stack_outputs([{"a": np.array([NAN])}, {"a": np.ones((1, 2))}])
    np.testing.assert_equal(stacked, {"a": [[NAN, NAN], [1, 1]]})
    with pytest.raises(rh.ModelError, match=r"a had shape \(\) in one solve and \(2,\)"):
        stack_outputs([{"a": np.ones(1)}, {"a": np.ones((1, 2))}])


@pytest.mark.parametrize(("on_nan", "stand_in"), [("raise", NAN), ("safe", np.inf)])
def test_a_request_for_outputs_gets_the_same_rows_however_it_is_split(on_nan, stand_in):
    def problem():
        def solver(u0):
            return {"drift": [u0, 2 * u0] if u0 < 1 else NAN, "peak": u0, "unused": NAN}

        return rh.Problem(rh.Solver(solver), 2, limits={"a": "3 - drift[1]", "b": "u1 - peak"}, on_nan=on_nan)

    u = np.array([[2.0, 5], [0.5, 1]])
    whole, *parts = (
        answer(problem(), Request(points, 0, tolerant=True, components=True, outputs=True))
        for points in (u, u[:1], u[1:])
    )
    np.testing.assert_equal(whole, stack_components(parts))
    np.testing.assert_equal(whole[:, :2], [[stand_in, 3 if on_nan == "safe" else NAN], [2, 0.5]])
    limits = shape_of(problem()).limits
    np.testing.assert_equal(unpack(whole[:, 2:], limits.outputs), {"drift": [[NAN, NAN], [0.5, 1]], "peak": [NAN, 0.5]})
    assert (limits.solver_inputs, limits.solver_columns) == (("u0",), (0,))
    assert list(attempt(problem(), u).outputs) == ["drift", "peak", "unused"]
