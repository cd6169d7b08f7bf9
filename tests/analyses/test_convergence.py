import json
import math

import numpy as np
import pytest
from scipy.special import ndtr

import rarehpc as rh
from rarehpc.analyses.convergence.analysis import study_convergence
from rarehpc.analyses.convergence.order import find_trend
from rarehpc.plots.convergence import plot_convergence
from support import command


def hierarchy(g, count=6, dim=2):
    return rh.Problem(levels=[rh.Level(lambda u, h=2.0**-k: g(u, h), dim) for k in range(count)])


def says(study, words):
    return any(words in warning for warning in study.warnings)


@pytest.mark.parametrize(
    ("name", "options", "order", "limit"),
    [
        ("ode", {}, 1, ndtr(-math.log(40))),
        ("ode", {"scheme": "crank-nicolson"}, 2, ndtr(-math.log(40))),
        ("elliptic", {}, 2, 1.70926e-4),
        ("elliptic", {"degree": 2}, 3, 1.70926e-4),
    ],
)
def test_orders_and_limits_of_the_analytic_problems(name, options, order, limit):
    problem = rh.load_problem(name, **options)
    study = study_convergence(problem, seed=1)
    assert (study.sampled.order, study.form.order) == pytest.approx((order, order), abs=0.05)
    assert abs(study.sampled.extrapolated - limit) < 4 * study.sampled.extrapolated_error < 0.06 * limit
    assert not study.warnings


def test_flow_rate_has_first_order_and_the_published_form_estimate():
    study = study_convergence(rh.load_problem("flow-rate", finest_level=10), options={"samples": 100}, seed=1)
    assert (study.form.values[4], study.form.values[10]) == pytest.approx((3.782e-4, 4.664e-4), rel=2e-4)
    assert (study.sampled.order, study.form.order) == pytest.approx((1, 1), abs=0.05)


def test_constant_is_that_of_a_shifted_plane():
    """Moving the plane by 0.1 h^2 changes P by 0.1 h^2 phi(3), and P_FORM is Phi(-3)."""
    study = study_convergence(hierarchy(lambda u, h: 3 + 0.1 * h**2 - u[:, 0], count=8), seed=1)
    assert study.constant == pytest.approx(0.1 * math.exp(-4.5) / math.sqrt(2 * math.pi) / ndtr(-3), rel=0.01)
    assert study.modelled_errors[-1] == pytest.approx(ndtr(-3) - study.sampled.values[-1], rel=0.01)


def test_mesh_sizes_set_the_order_and_scale_the_constant():
    problem = rh.load_problem("elliptic")
    plain = study_convergence(problem, seed=1)
    scaled = study_convergence(problem, seed=1, coarsest_h=0.5, refinement=4)
    assert scaled.sampled.order == pytest.approx(plain.sampled.order / 2)
    assert scaled.constant == pytest.approx(plain.constant * 2**scaled.sampled.order)


def test_standard_errors_match_the_spread_between_seeds():
    problem = rh.load_problem("elliptic", finest_level=4)
    trends = [study_convergence(problem, options={"samples": 200}, seed=seed).sampled for seed in range(40)]
    for values, errors in [("values", "errors"), ("changes", "change_errors")]:
        spread = np.std([getattr(trend, values)[-1] for trend in trends], ddof=1)
        stated = np.mean([getattr(trend, errors)[-1] for trend in trends])
        assert spread == pytest.approx(stated, rel=4 / math.sqrt(2 * len(trends)))


def test_independent_runs_leave_the_order_in_the_noise():
    study = study_convergence(rh.load_problem("elliptic"), "sus", seed=1)
    assert study.sampled.verdict == "noise"
    assert says(study, "Sampling noise hides the order")
    assert math.isnan(study.sampled.extrapolated)
    assert study.form.order == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(("name", "options"), [("ode", {"finest_level": 4}), ("flow-rate", {})])
def test_coarse_meshes_are_called_pre_asymptotic(name, options):
    study = study_convergence(rh.load_problem(name, **options), options={"samples": 4000}, seed=1)
    assert study.sampled.verdict == study.form.verdict == "pre-asymptotic"
    assert says(study, "pre-asymptotic")
    assert math.isnan(study.constant)


def test_pure_noise_is_not_taken_for_an_order():
    draws = np.random.default_rng(1).standard_normal((500, 8))
    assert all(find_trend(10 + draw, np.eye(8), 2).verdict != "observed" for draw in draws)


def test_coarse_levels_give_the_order_unless_the_fine_ones_contradict_it():
    values, noise = 1 + 4.0 ** -np.arange(9), 1e-4 * np.eye(9)
    trend = find_trend(values, noise, 2)
    assert (trend.order, trend.extrapolated) == pytest.approx((2, 1), abs=1e-9)
    assert trend.levels_used[-1] < 8
    assert find_trend(values + 0.01 * (np.arange(9) == 8), noise, 2).verdict == "pre-asymptotic"


def test_a_limit_state_that_jumps_across_zero():
    def g(u, h):
        margin = 3 + h / 10 - u[:, 0]
        return margin + np.sign(margin) * (np.abs(u[:, 1]) > 0.5)

    values = study_convergence(hierarchy(g), options={"samples": 50}, seed=1).sampled.values
    np.testing.assert_allclose(values, ndtr(-3 - 2.0 ** -np.arange(6) / 10), rtol=1e-3)


def test_lines_cross_plateaus():
    def g(u, h):
        return np.where(np.abs(u[:, 1]) < 0.01, 3 - u[:, 0], np.floor(3 - u[:, 0]) + 0.5)  # FORM stays on the axis

    problem = hierarchy(g, count=2)
    assert study_convergence(problem, options={"samples": 5}, seed=1).sampled.values == pytest.approx([ndtr(-3)] * 2)


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (hierarchy(lambda u, h: 3 + h / 10 - np.abs(u[:, 0] - 0.01)), "opposite the design point"),
        (hierarchy(lambda u, h: 3 + h / 10 - u[:, 0] - 0.05 * u[:, 1] ** 2), "not convex"),
        (hierarchy(lambda u, h: 3 + h / 10 - u[:, 0], count=3), "needs four levels"),
        (rh.load_problem("diffusion-1d", finest_level=3), "differ in their number of inputs"),
    ],
)
def test_broken_assumptions_are_named(problem, words):
    assert says(study_convergence(problem, options={"samples": 2000}, seed=1), words)


def test_without_a_design_point_only_another_method_works():
    stairs = hierarchy(lambda u, h: np.floor(2.5 - u[:, 0]) + 0.5, count=2)
    with pytest.raises(rh.RarehpcError, match="--method sus"):
        study_convergence(stairs, seed=1)
    study = study_convergence(stairs, "sus", seed=1)
    assert says(study, "no design point on level 0, 1")
    assert abs(study.sampled.values[-1] - ndtr(-2.5)) < 4 * study.sampled.errors[-1]


def test_command_prints_json_and_draws(capfd, folder):
    arguments = ["elliptic", "--set", "degree=2", "--set", "samples=50", "--seed", 1, "--coarsest-h", 0.25]
    status, out, _ = command(capfd, "convergence", *arguments, "--json", "--plot", "errors.png")
    printed = json.loads(out)
    assert status == 0
    assert printed["h"][-1] == 1 / 512
    assert printed["sampled"]["order"] == pytest.approx(3, abs=0.05)
    assert printed["sampled"]["changes"][0] is None
    assert (folder / "errors.png").read_bytes().startswith(b"\x89PNG")
    _, text, _ = command(capfd, "convergence", *arguments)
    assert f"P = {printed['sampled']['extrapolated']:.3e}" in text
    assert all(assumption in text for assumption in printed["assumptions"])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["convex"], "one level"),
        (["ode", "--method", "sorm"], "sampling method"),
        (["ode", "--set", "shceme=euler"], "Did you mean 'scheme'"),
        (["ode", "--set", "samples=1"], "samples = 1 is not allowed"),
        (["ode", "--refinement", 1], "ratio of successive"),
        (["ode", "--plot", "errors.txt"], ".png"),
        (["ode", "--plot", "missing/errors.png"], "no folder"),
    ],
)
def test_mistakes_name_their_fix(capfd, folder, arguments, words):
    status, out, err = command(capfd, "convergence", *arguments)
    assert (status, out) == (2, "")
    assert words in err


def test_plot_shows_errors_or_else_changes():
    observed = study_convergence(rh.load_problem("ode"), options={"samples": 2}, seed=1)
    true_errors = ndtr(-math.log(40)) - np.array(observed.sampled.values)
    np.testing.assert_allclose(plot_convergence(observed).lines[0].get_ydata(), true_errors, rtol=0.05)
    coarse = study_convergence(rh.load_problem("ode", finest_level=3), options={"samples": 2}, seed=1)
    ax = plot_convergence(coarse)
    assert "Pre-asymptotic" in ax.get_title()
    np.testing.assert_allclose(ax.lines[0].get_ydata()[1:], np.diff(coarse.sampled.values))


def test_of_limits_in_different_units_the_nearest_is_studied():
    def level(h):
        return rh.Level(rh.Solver(lambda u0, u1: {"stress": 1e8 * (u0 + h), "sag": 1e-3 * u1}, vectorized=True), 2)

    sizes = 0.5 ** np.arange(1, 5)
    problem = rh.Problem(levels=list(map(level, sizes)), limits={"sag": "9e-3 - sag", "stress": "4e8 - stress"})
    found = study_convergence(problem, options={"samples": 20}, seed=1)
    np.testing.assert_allclose([found.form.values, found.sampled.values], [ndtr(sizes - 4)] * 2, rtol=1e-4)
