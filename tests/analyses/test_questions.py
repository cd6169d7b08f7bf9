"""Curves and design values, against closed forms."""

import json
import math
import signal

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import rarehpc as rh
from support import command, started, wait_for, write

MODEL = """
import os, time
import rarehpc as rh

def problem(delay: float = 0.0):
    def g(x):
        time.sleep(delay * len(x))
        with open(os.path.join(os.path.dirname(__file__), "solves.log"), "a") as log:
            log.write("." * len(x))
        return x[:, 2] * x[:, 0] - x[:, 1]
    R, S = rh.distribution("normal", mean=10, std=0.6), rh.distribution("normal", mean=5, std=0.8)
    return rh.Problem(g, inputs={"R": R, "S": S, "size": 1.0})
"""
SPANS = {None: (-0.2, 2.7), "size": (0.72, 1.03), "S.mean": (4.8, 7.7), "S.std": (0.75, 2.0)}


def margin(**settings):
    inputs = {"R": stats.norm(10, 0.6), "S": rh.distribution("normal", mean=5, std=0.8), "size": 1.0}
    return rh.Problem(rh.Formula("size * R - S"), inputs=inputs, **settings)


def exact(over, value, rho=0.0):
    given = {None: 0.0, "size": 1.0, "S.mean": 5.0, "S.std": 0.8} | {over: np.asarray(value)}
    a, b = 0.6 * given["size"], given["S.std"]
    return ndtr((given[None] + given["S.mean"] - 10 * given["size"]) / np.sqrt(a**2 + b**2 - 2 * rho * a * b))


def assert_is_right(curve, truths):
    assert curve.status == "converged" and np.all(curve.cov <= 0.05)
    assert np.all(np.abs(curve.probability / truths - 1) < 4 * curve.cov)
    assert np.all((curve.interval[:, 0] < curve.probability) & (curve.probability < curve.interval[:, 1]))


def assert_solves(found, over, target):
    """The interval reaches two standard errors to each side, so twice that is four."""
    assert found.status == "converged" and found.interval[0] < found.value < found.interval[1]
    ends = exact(over, found.value + 2 * (np.array(found.interval) - found.value))
    assert min(ends) < target < max(ends) < 1.7 * min(ends)


def paid(folder):
    return len((folder / "solves.log").read_text()) if (folder / "solves.log").exists() else 0


@pytest.mark.parametrize("over", SPANS)
def test_six_points_cost_at_most_twice_the_rarest(over):
    values = np.linspace(*SPANS[over], 6)[[2, 0, 5, 1, 4, 3]]
    curve = rh.curve(margin(), values, over, seed=1)
    np.testing.assert_array_equal(curve.values, values)
    assert_is_right(curve, exact(over, values))
    assert curve.calls <= 2 * rh.curve(margin(), values[[exact(over, values).argmin()]], over, seed=1).calls


@pytest.mark.slow
def test_many_thresholds_cost_little_more_than_few_and_rise():
    values = np.linspace(-0.2, 6, 60)
    curve = rh.curve(margin(), values, seed=2)
    assert_is_right(curve, exact(None, values))
    assert curve.calls < 15_000 and np.all(np.diff(curve.probability) >= 0)


def test_the_mean_of_a_correlated_input():
    values = [5.5, 6.5, 7.5]
    assert_is_right(
        rh.curve(margin(correlation={("R", "S"): 0.3}), values, "S.mean", seed=1), exact("S.mean", values, 0.3)
    )


@pytest.mark.parametrize(
    "over", [None, pytest.param("size", marks=pytest.mark.slow), pytest.param("S.std", marks=pytest.mark.slow)]
)
def test_with_learning_a_curve_takes_at_most_400_solves(over):
    values = np.linspace(*SPANS[over], 6 if over else 20)
    curve = rh.curve(margin(), values, over, learn=True, seed=1)
    assert_is_right(curve, exact(over, values))
    assert curve.calls <= 400


@pytest.mark.parametrize("over", SPANS)
def test_the_value_for_a_target(over):
    assert_solves(rh.solve_for(margin(), over, over and SPANS[over], beta=3.8, seed=1), over, ndtr(-3.8))


@pytest.mark.parametrize("over", [None, pytest.param("size", marks=pytest.mark.slow)])
def test_with_learning_a_value_takes_at_most_250_solves(over):
    found = rh.solve_for(margin(), over, over and (0.3, 3), probability=1e-5, learn=True, seed=1)
    assert_solves(found, over, 1e-5)
    assert found.calls <= 250 and found.result.sensitivity["S"]["mean"] > 0


@pytest.mark.parametrize("options", [{}, pytest.param({"max_calls": 150}, marks=pytest.mark.slow)])
def test_a_range_with_no_solution_or_several_says_so(options):
    for over, between in ("size", (0.6, 0.8)), ("size", (1.2, 1.4)), (None, (2, 3)):
        found = rh.solve_for(margin(), over, between, beta=3.8, seed=1, **options)
        assert found.status == "no-solution" and math.isnan(found.value)
        assert "Widen `between`" in found.warnings[-1]
    resonance = rh.Problem(rh.Formula("2.5 + 3 * tuning^2 - S"), inputs={"S": stats.norm(), "tuning": 0.0})
    found = rh.solve_for(resonance, "tuning", (-1, 1), beta=4, seed=1, **options)
    assert found.status == "several-solutions" and math.isnan(found.value)
    assert "near -0." in found.warnings[-1] and ", 0." in found.warnings[-1]


def test_a_system_with_levels_and_a_rare_state():
    modes = [rh.Level(lambda u, shift=shift: 4 + shift - u, 2, cost) for shift, cost in ((0.3, 1), (0, 100))]
    values = np.array([0.0, 0.5, 1.0])
    assert_is_right(rh.curve(rh.Problem(levels=modes, system="series"), values, seed=1), 1 - ndtr(4 - values) ** 2)
    accident = rh.Problem(rh.Formula("5 - S - 4 * hit"), inputs={"S": stats.norm(), "hit": stats.bernoulli(1e-4)})
    assert_is_right(rh.curve(accident, values, seed=1), ndtr(values - 5) + 1e-4 * ndtr(values - 1))


def test_a_threshold_that_is_never_reached_and_a_budget_that_ends():
    bounded = rh.Problem(lambda u: np.exp(u[:, 0]), dim=2)
    curve = rh.curve(bounded, [-1, 0.05], seed=1, max_calls=60)
    assert curve.probability[0] == 0 and curve.interval[0, 1] <= curve.interval[1, 1] and curve.warnings
    cut = rh.curve(margin(), [0.8, 0.9, 1.0], "size", learn=False, max_calls=3000, seed=1)
    assert cut.status == "budget" and cut.calls <= 3000 and np.isnan(cut.probability[-1]) and cut.probability[0] > 0


def test_failed_solves_end_a_curve_or_widen_it():
    def g(u):
        return np.where(u[:, 1] > 3.3, np.nan, 3.3 - u[:, 0])

    with pytest.raises(rh.ModelError, match="NaN"):
        rh.curve(rh.Problem(g, dim=2), [0, 1], seed=1)
    curve = rh.curve(rh.Problem(g, dim=2, on_nan="bound"), [0, 1], seed=1)
    low, high = curve.interval[0]
    assert curve.calls < 50_000
    assert low < 1.15 * ndtr(-3.3) and high > 1.7 * ndtr(-3.3)


@pytest.mark.slow
def test_a_store_goes_on_and_lends_its_solves_to_the_next_question(folder):
    problem = rh.load_problem(write("model.py", MODEL))
    rh.estimate(problem, max_calls=30, seed=1, store="s.zarr")
    first = rh.curve(problem, [0.9, 1.0], "size", max_calls=50, store="s.zarr")
    again = rh.curve(problem, [0.9, 1.0], "size", max_calls=50, store="s.zarr")
    np.testing.assert_array_equal(again.interval, first.interval)
    more = rh.curve(problem, [0.9, 1.0], "size", max_calls=70, store="s.zarr")
    solves = rh.open_solves("s.zarr")
    assert paid(folder) == 30 + more.calls == len(solves) == 100
    np.testing.assert_allclose(solves.g, solves["size"] * solves.R - solves.S, atol=1e-12)
    assert solves["size"].min() == 0.9
    alone = rh.curve(problem, [0.9, 1.0], "size", max_calls=50, seed=1)
    assert not np.array_equal(alone.probability, first.probability)  # so the first had learnt from the estimate
    np.testing.assert_array_equal(rh.open_answers("s.zarr")[2].probability, more.probability)


def test_a_function_without_a_file_is_recognised_after_a_curve(folder):
    rh.curve(margin(), [6.0, 7.0], "S.mean", seed=1, store="s.zarr")
    assert set(rh.open_solves("s.zarr")["S.mean"]) == {6, 7}
    before = len(rh.open_solves("s.zarr"))
    finer = rh.curve(margin(), [6.0, 7.0], "S.mean", rel_error=0.03, store="s.zarr")
    assert before < finer.calls == len(rh.open_solves("s.zarr")) and np.all(finer.cov <= 0.03)
    assert rh.estimate(margin(), "form", store="s.zarr").beta == pytest.approx(5)


def test_from_the_command_line(folder, capfd):
    write("model.py", MODEL)
    _, out, _ = command(capfd, "curve", "model.py", "--values", "1,2", "--seed", 1, "--json", "--plot", "c.png")
    assert json.loads(out)["probability"] == rh.curve("model.py", [1, 2], seed=1).probability.tolist()
    search = "solve-for", "model.py", "--over", "size", "--beta", 3, "--seed", 1, "--plot", "s.svg", "--between"
    status, out, _ = command(capfd, *search, "0.6,1")
    assert (status, out) == (0, f"{rh.solve_for('model.py', 'size', (0.6, 1), beta=3, seed=1)}\n")
    assert (folder / "c.png").exists() and "target" in (folder / "s.svg").read_text()
    status, out, _ = command(capfd, *search, "0.6,0.65")
    assert status == 1 and "no-solution" in out


def test_from_a_job_file(folder, capfd):
    write("model.py", MODEL)
    tables = '[curve]\nvalues = [0.8, 0.9]\nover = "size"\n[solve_for]\nbeta = [3, 4]\n[cluster]\nkind = "serial"'
    status, out, _ = command(capfd, "run", write("job.toml", f'problem = "model.py"\nrepetitions = 2\n{tables}'))
    curve, three, four = rh.open_answers("results/job.zarr").values()
    assert status == 0 and str(curve) in out and str(four) in out
    assert_is_right(curve, exact("size", [0.8, 0.9]))
    assert_solves(three, None, ndtr(-3))
    assert json.loads(command(capfd, "summary", "results/job.zarr", "--json")[1])[2]["answer"]["value"] == four.value
    assert command(capfd, "report", "results/job.zarr")[0] == 0
    assert "Probability across the range" in (folder / "results/job.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    "table", ['[curve]\nvalues = [0.8, 1]\nover = "size"', '[solve_for]\nbeta = 4\nover = "S.mean"\nbetween = [5, 7]']
)
def test_a_killed_question_on_workers_goes_on_to_the_same_answer(table, folder, capfd):
    write("model.py", MODEL)
    write(
        "job.toml",
        f'problem = {{ name = "model.py", delay = 0.05 }}\nmethod = {{ name = "auto", max_calls = 80 }}\n{table}',
    )
    with started("run", "job.toml", "--workers", 2) as process:
        wait_for(lambda: paid(folder) > 30 and (folder / "results/job.zarr/solves/0/table").exists())
        process.send_signal(signal.SIGKILL)
    kept, before = len(rh.open_solves("results/job.zarr")), paid(folder)
    assert command(capfd, "run", "job.toml", "--set", "cluster.kind=serial")[0] == 0
    assert kept > 0 and paid(folder) - before <= 80 - kept + 4  # those under way in the workers may still end
    command(capfd, "run", "job.toml", "--set", "cluster.kind=serial", "--store", "whole.zarr")
    assert str(rh.open_answers("results/job.zarr")[0]) == str(rh.open_answers("whole.zarr")[0])


def test_mistakes_are_named(folder, capfd):
    for ask, text in [
        (lambda: rh.curve(margin(), []), "Give 1 to 100"),
        (lambda: rh.curve(margin(), 3), "list of numbers"),
        (lambda: rh.curve(margin(), [1, math.nan]), "values"),
        (lambda: rh.curve(margin(), [1], over="S"), "S.mean or S.std"),
        (lambda: rh.curve(margin(), [0, 1], over="S.std"), "S.std = 0 is not possible"),
        (lambda: rh.curve("linear", [1], over="u0.mean"), "named inputs"),
        (lambda: rh.curve(margin(), [1], max_call=5), "Did you mean 'max_calls'"),
        (lambda: rh.solve_for(margin()), "either beta or probability"),
        (lambda: rh.solve_for(margin(), probability=3.8), "probability = 3.8"),
        (lambda: rh.solve_for(margin(), "size", beta=3), "between is missing"),
        (lambda: rh.solve_for(margin(), "size", (1, 1), beta=3), "two different numbers"),
        (lambda: rh.run_study({"problem": "linear", "method": "sus", "curve": {"values": [1]}}), 'method "auto"'),
        (lambda: rh.run_study({"problem": "linear", "curve": {"values": [1], "max_calls": 9}}), "Move it to"),
    ]:
        with pytest.raises(rh.InputError, match=text):
            ask()
    assert "--values a,b is not allowed" in command(capfd, "curve", "linear", "--values", "a,b")[2]
    assert not list(folder.iterdir())
