"""Limits as formulas and as functions, on arrays."""

import math

import numpy as np
import pytest

import rarehpc as rh
from rarehpc.model.limits import Limits

COLUMNS = {"cap": 0, "yield": 1, "f": slice(2, 5)}


def sample(count):
    rng = np.random.default_rng(count)
    outputs = {
        "drift": rng.normal(size=(count, 3)),
        "grid": rng.normal(size=(count, 2, 3)),
        "lambda": rng.random(count),
    }
    return rng.normal(size=(count, 5)), outputs


SAME = [
    ("cap - drift", lambda cap, drift: cap - drift),
    ("cap - max(drift)", lambda cap, drift: cap - np.max(drift)),
    ("cap - max(abs(drift))", lambda cap, drift: cap - max(abs(drift))),
    ("min(drift) + yield * lambda", lambda drift, yield_, lambda_: drift.min() + yield_ * lambda_),
    ("drift[0] - drift[-1]", lambda drift: drift[0] - drift[-1]),
    ("drift[1:] - drift[:-1]", lambda drift: np.diff(drift)),
    ("sum(drift[::2]) / mean(grid)", lambda drift, grid: sum(drift[::2]) / grid.mean()),
    ("grid - drift", lambda grid, drift: grid - drift),
    ("grid[:, 1] * grid[1][2]", lambda grid: grid[:, 1] * grid[1, 2]),
    ("max(drift, cap, 0)", lambda drift, cap: np.maximum(drift, max(cap, 0))),
    ("f - drift", lambda f, drift: f - drift),
    ("cap if drift[0] < 0 else pi", lambda cap, drift: cap if drift[0] < 0 else math.pi),
    ("cap - sqrt(sum(drift^2))", lambda cap, drift: cap - np.linalg.norm(drift)),
    ("cap - sqrt(yield)", lambda cap, yield_: cap - math.sqrt(yield_)),
    ("max(cap) - 2", lambda cap, allowed=2: cap - allowed),
]


@pytest.mark.parametrize("count", [1, 3, 300])  # as many points as elements; enough for one call
@pytest.mark.parametrize(("formula", "function"), SAME, ids=[text for text, _ in SAME])
def test_a_formula_and_a_function_of_one_point_agree(formula, function, count):
    limits = Limits({"formula": formula, "function": function}, COLUMNS)
    by_formula, by_function = limits.elements(*sample(count))
    assert len(by_formula) == count
    np.testing.assert_allclose(by_formula, by_function, rtol=1e-9)


def test_a_component_is_the_least_element():
    limits = Limits({"sway": "cap - drift", "other": "yield - lambda"}, COLUMNS)
    x, outputs = sample(4)
    expected = [x[:, 0] - outputs["drift"].max(axis=1), x[:, 1] - outputs["lambda"]]
    np.testing.assert_array_equal(limits.components(x, outputs).T, expected)
    assert (limits.inputs, limits.outputs) == (("cap", "yield"), ("drift", "lambda"))


def test_a_function_that_takes_arrays_is_not_called_for_each_point():
    calls = []

    def sway(cap, drift):
        calls.append(1)
        return cap - np.abs(drift).max()

    Limits({"sway": sway}, COLUMNS).elements(*sample(5000))
    assert len(calls) < 30


def test_a_function_that_differs_only_at_an_extreme_point_is_called_for_each():
    def capped(cap):
        return cap if np.all(cap < 50) else cap * 0 - 1

    x, outputs = sample(1000)
    x[501, 0] = 99
    np.testing.assert_array_equal(
        Limits({"a": capped}, COLUMNS).components(x, outputs)[:, 0], list(map(capped, x[:, 0]))
    )


def test_a_function_does_not_hide_an_output_without_a_value():
    x, outputs = sample(3)
    outputs["drift"][1] = np.nan
    limits = Limits({"sway": lambda drift: 1 if drift[0] < 9 else -1}, COLUMNS)
    np.testing.assert_array_equal(limits.components(x, outputs)[:, 0], [1, np.nan, 1])


@pytest.mark.parametrize(
    ("limit", "words"),
    [
        ("drift[3]", r"limit it cannot be computed.*drift has shape \(3,\)"),
        ("cap[0]", "more indices.*cap is a number"),
        ("drift - grid[:, 0]", r"grid has shape \(2, 3\), drift has shape \(3,\)"),
        ("drift[5:]", "no elements"),
        ("drift[0.5]", "whole number"),
        ("drift < 2", "Write a margin"),
        ("sum(drift, cap)", "sum has 2 arguments"),
        ("average(drift)", "unknown function 'average'.*mean"),
        (0.02, "Give a formula"),
        (lambda drift: drift[0] < 2, "must return a margin"),
        (lambda **values: 1, "name each input and output"),
    ],
)
def test_a_mistake_in_a_limit_is_named(limit, words):
    with pytest.raises(rh.InputError, match=words):
        Limits({"it": limit}, COLUMNS).components(*sample(2))
