import json
import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import ndtr

import rarehpc as rh
from limit_problems import NAMES, frame, framed
from rarehpc.arrays import as_json
from rarehpc.estimators.limit_scales import LimitScale
from rarehpc.estimators.modes import Mode, Modes
from support import repeat

SAMPLING = {"auto": {"learn": False}, "sus": {}, "sis": {}, "ce": {}, "mc": {"samples": 30_000}}


def assert_intervals_hold(results, exact):
    """Each mode's, as often as 95 % intervals do in all but one of a thousand tries."""
    for name, probability in exact.items():
        ends = np.array([result.modes[name].interval for result in results])
        misses = np.sum(~((ends[:, 0] <= probability) & (probability <= ends[:, 1])))
        assert misses <= stats.binom.isf(1e-3, len(results), 0.05), name


@pytest.mark.parametrize("method", SAMPLING)
def test_each_mode_has_an_interval_that_holds_and_a_rare_one_a_bound(method):
    problem, exact = framed()
    results = repeat(problem, method, 12, **SAMPLING[method])
    assert_intervals_hold(results, exact)
    for result in results:
        assert list(result.modes) == list(NAMES)
        assert result.modes["buckling"].is_bound
    assert np.median([result.modes["buckling"].interval[1] / result.interval[1] for result in results]) < 0.5
    assert np.mean([result.modes.governing[0] == "strength" for result in results]) > 0.7
    assert np.median([result.modes["strength"].interval[1] for result in results]) < 2.5 * exact["strength"]


@pytest.mark.slow
@pytest.mark.parametrize("method", SAMPLING)
def test_the_intervals_hold_for_modes_that_are_about_as_likely(method):
    problem, exact = framed((3.3, 3.4, 3.9))
    assert_intervals_hold(repeat(problem, method, 100, **SAMPLING[method]), exact)


@pytest.mark.parametrize("method", ["ice", "icered", "enkf", "cbree", "lines"])
def test_the_other_methods_give_modes_too(method):
    problem, exact = framed((3.0, 6.0, 7.0))
    modes = rh.estimate(problem, method, seed=1).modes
    assert abs(math.log(modes["strength"].probability / exact["strength"])) < 4 * modes["strength"].cov
    assert (modes.governing, modes["sway"].is_bound) == (["strength"], True)


@pytest.mark.parametrize("method", ["form", "sorm"])
def test_form_and_sorm_give_each_limit_its_own_beta(method):
    result = rh.estimate(framed((3.8, 3.4, 7.0))[0], method)
    assert [mode.beta for mode in result.modes.values()] == pytest.approx([3.8, 3.4, 7.0], abs=2e-3)
    assert result.modes.governing == ["sway"]
    assert not any(mode.is_bound for mode in result.modes.values())


def test_monte_carlo_counts_each_mode_in_all_its_solves_and_in_no_others():
    seen = []

    def noting(load, a, b, c):
        seen.append(frame(load, a, b, c))
        return seen[-1]

    result = rh.estimate(framed((1.0, 3.0, 7.0), noting)[0], "mc", samples=20_000, seed=1)
    drifts = np.concatenate([outputs["drift"] for outputs in seen])
    assert len(drifts) == 20_000
    assert result.modes["sway"].probability == np.mean(drifts >= 0.01 * np.exp(0.6))


@pytest.mark.parametrize("method", ["auto", "sus", "mc"])
def test_a_mode_of_a_parallel_system_has_its_own_probability_and_not_the_systems(method):
    problem, exact = framed((1.0, 1.3, 3.0), system="parallel")
    results = repeat(problem, method, 8, **SAMPLING[method])
    assert_intervals_hold(results, exact)
    modes = results[0].modes
    assert modes["strength"].interval[0] > 20 * results[0].probability
    assert ([mode.share for mode in modes.values()], modes.governing) == (pytest.approx([1, 1, 1]), [])


def test_solves_without_a_value_enter_only_the_upper_ends():
    def breaking(load, a, b, c):
        return {name: np.where(load < -3.4, np.nan, values) for name, values in frame(load, a, b, c).items()}

    problem, exact = framed(function=breaking, on_nan="bound")
    for result in rh.estimate(problem, "mc", samples=200_000, seed=1), rh.estimate(problem, learn=False, seed=1):
        assert result.modes["buckling"].probability == 0
        assert result.modes["buckling"].interval[1] > 0.8 * ndtr(-3.4)
        assert result.modes["strength"].probability == pytest.approx(exact["strength"], rel=0.5)


def test_a_mode_that_fails_only_in_a_rare_state_is_weighed_by_that_state():
    def with_impact(load, a, b, c, impact):
        return frame(load, a, b, c + 8.75 * impact)

    problem, exact = framed(function=with_impact, inputs={"impact": stats.bernoulli(2e-4)})
    results = repeat(problem, "auto", 5, learn=False)
    assert_intervals_hold(results, exact | {"buckling": 1e-4})
    assert not results[0].modes["buckling"].is_bound


def test_modes_are_exact_only_where_each_state_was_solved():
    counted = rh.Problem(inputs={"x": stats.binom(4, 0.1)}, limits={"three": "3 - x", "four": "4 - x"})
    assert rh.estimate(counted, learn=False, seed=1).modes["four"].interval == pytest.approx((1e-4, 1e-4))
    problem, exact = framed((-9.0, 1.0, 7.0))
    assert_intervals_hold(repeat(problem, "auto", 4, learn=False), exact)


@pytest.mark.parametrize("method", ["auto", "mlsus", "mlsis"])
def test_the_modes_are_those_of_the_finest_level(method):
    def coarse(load, a, b, c):
        return frame(load, a - 0.2, b + 0.2, c)

    levels = [rh.Level(rh.Solver(one, vectorized=True), cost=cost) for one, cost in [(coarse, 0.02), (frame, 1)]]
    problem, exact = framed(levels=levels)
    assert_intervals_hold(repeat(problem, method, 6, **SAMPLING.get(method, {})), exact)


def test_a_curve_and_a_solution_say_which_mode_governs():
    problem = rh.Problem(
        rh.Solver(frame, vectorized=True),
        inputs=dict.fromkeys(["load", "a", "b", "c"], stats.norm()) | {"strength": stats.norm(2.4e8, 5e6)},
        limits={"yielding": "strength - stress", "sway": "0.02 - drift"},
        units={"strength": "Pa"},
    )
    curve = rh.curve(problem, [2.3e8, 2.33e8, 2.5e8], "strength.mean", learn=False, seed=1)
    assert curve.governing == (("yielding",), ("yielding",), ("sway",))
    assert curve.rows()[0] == ["strength.mean [Pa]", "probability", "beta", "95 % within", "governed by"]
    found = rh.solve_for(problem, "strength.mean", (2.2e8, 2.5e8), beta=2.5, learn=False, seed=1)
    assert found.governing == ("yielding",)
    assert " Pa\ngoverned by  yielding\n" in str(found)
    assert rh.curve(problem, [0, 0.001], learn=False, seed=1).governing == ()


def test_modes_and_units_are_printed_saved_and_loaded(folder):
    result = rh.estimate(framed(units={"load": "kN"})[0], learn=False, seed=1)
    lines = str(result).splitlines()
    assert "governed by  strength" in lines
    assert any(line.startswith("mode         buckling  below ") for line in lines)
    assert f"load = {result.design_point['load']:.4g} kN" in str(result)
    assert "buckling" in result._repr_html_()

    result.save("frame.npz")
    loaded = rh.Result.load("frame.npz")
    assert (loaded.modes, str(loaded)) == (result.modes, str(result))
    assert Modes.from_dict(json.loads(json.dumps(as_json(result.to_dict()["modes"])))) == result.modes
    with pytest.raises(KeyError, match="strength, sway, buckling"):
        result.modes["drift"]


def test_an_unchecked_result_says_so_beside_its_probability():
    a, b = 2 * np.random.default_rng(0).standard_normal((2, 20))
    limits = {"first": "3 - x", "second": "3.5 - y"}
    problem = rh.Problem(
        rh.Solver(lambda a, b: {"x": a, "y": b}), inputs=dict.fromkeys("ab", stats.norm()), limits=limits
    )
    result = rh.estimate(problem, known=pd.DataFrame({"a": a, "b": b, "x": a, "y": b}), max_calls=0, seed=1)
    assert f"(beta {result.beta:.3f}), only predicted" in str(result)
    assert "(only a guide)" in str(result) and "CoV" not in str(result)
    assert not any(mode.is_bound for mode in result.modes.values())


def test_a_curve_that_cannot_tell_its_modes_apart_names_none():
    inputs = {"a": stats.norm(), "c": 3.0}
    twins = rh.Problem(inputs=inputs, limits={"left": "c - a", "right": "c - a"})
    assert rh.curve(twins, [2, 3], "c", learn=False, seed=1).governing == ()


def test_a_result_that_was_saved_without_modes_loads(folder):
    result = rh.estimate("linear", "form")
    result.save("new.npz")
    with np.load("new.npz") as saved:
        fields = json.loads(saved["fields"].tobytes())
    older = {name: value for name, value in fields.items() if name not in ("modes", "units")}
    np.savez("old.npz", fields=np.frombuffer(json.dumps(older).encode(), np.uint8))
    assert str(rh.Result.load("old.npz")) == str(result)


def test_each_mode_whose_interval_reaches_the_likeliests_may_govern():
    modes = Modes(
        near=Mode(8e-5, 0.1, (7e-5, 9.5e-5)),
        first=Mode(1e-4, 0.05, (9e-5, 1.1e-4)),
        unseen=Mode(0.0, math.inf, (0.0, 1e-4)),
        rare=Mode(1e-5, 0.2, (5e-6, 2e-5)),
    )
    assert modes.governed_by(modes.likeliest()).governing == ["first", "near", "unseen"]


@pytest.mark.parametrize(
    "limit", [lambda z: 1e7 * (4 - z), lambda z: math.exp(1.2) - np.exp(0.3 * z), lambda z: np.exp(0.3 * (4 - z)) - 1]
)
def test_a_limits_scale_gives_its_distance_from_failure(limit):
    scale = LimitScale.fitted(limit(np.random.default_rng(1).standard_normal(100_000)))
    scores = np.array([0.0, 2.0, 4.0])
    np.testing.assert_allclose(scale.distances(limit(scores)), 4 - scores, atol=0.25)


@pytest.mark.parametrize("samples", [[1.0] * 9, [0.0] * 9, [1.0] * 8 + [-1.0], [-math.inf] * 9, np.arange(9.0) ** 3])
def test_a_scale_keeps_order_and_signs_whatever_the_samples_were(samples):
    values = np.array([-math.inf, -1e9, -1, -1e-9, 0, 1e-9, 1, 1e9, math.inf])
    for sign in 1, -1:
        distances = LimitScale.fitted(sign * np.array(samples)).distances(values)
        assert (np.diff(distances) > 0).all()
        np.testing.assert_array_equal(np.sign(distances), np.sign(values))
