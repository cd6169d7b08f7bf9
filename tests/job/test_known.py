import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rarehpc as rh
from counted import Counted, two_modes
from rarehpc.estimators.methods import find_question
from rarehpc.job.job import load_job
from rarehpc.job.known import read_known
from rarehpc.model.varying import varied
from support import command, hierarchy, write

pytestmark = pytest.mark.usefixtures("folder")
BAR_INPUTS = {"R": stats.lognorm(0.1, scale=500), "S": stats.lognorm(0.2, scale=170), "A": 1.0}
BAR = rh.Problem(rh.Formula("R * A - S"), inputs=BAR_INPUTS)
BARS = pd.DataFrame({"R": [450.0, 500, 520, 480], "S": [300.0, 170, 200, 400], "A": [0.7, 0.85, 1, 1.2]}).eval(
    "g = R * A - S"
)


def one_input(distribution, values, **more):
    """The problem, and what it makes of solves at these values."""
    problem = rh.Problem(lambda x: x[:, 0], inputs={"b": stats.norm(), "a": distribution}, **more)
    return problem, read_known(pd.DataFrame({"a": values, "b": 0.5, "g": 1.0}), problem)


def bar_probability(areas):
    return stats.norm.sf(np.log(np.multiply(areas, 500 / 170)) / np.hypot(0.1, 0.2))


def for_curve(table, values, over="A", problem=BAR):
    """What is read, and the physical inputs of its solves."""
    question = find_question("curve", {"values": values, "over": over}, {}).options
    known = read_known(table, problem, question=question)
    return known, varied(problem, question.variation).to_physical(known.solves[0].points)


def test_each_solve_says_where_it_stands():
    problem = rh.Problem(abs, dim=1)
    (solves,) = read_known(write("runs.csv", "title\nu0,g\n1,\n2,3\n\n4,5"), problem).solves
    assert (solves.source, solves.places) == ("runs.csv", ("line 4", "line 6"))
    (solves,) = read_known(pd.DataFrame({"u0": [1, 2], "g": 1.0}, index=[7, "b"]), problem).solves
    assert (solves.source, solves.places) == ("known", ("row 7", "row 'b'"))


@pytest.mark.parametrize(
    ("distribution", "values"),
    [
        (stats.triang(0.5, 1, 1), [1, 2]),
        (stats.beta(8, 6, 10, 5), [10, 15]),
        (stats.weibull_min(3, scale=4), [0]),
        (stats.uniform(-(3**0.5), 12**0.5), [-1.7321, 1.732051]),
        (rh.distribution("beta", mean="4 + 0.1 * b", std=0.5, lower=0, upper="8 + b"), [0, 8.5]),
    ],
    ids=["triangular", "beta", "Weibull", "rounded", "conditional"],
)
def test_solves_on_the_bounds_of_an_input_are_used(distribution, values):
    problem, known = one_input(distribution, values)
    assert known.warnings == ()
    np.testing.assert_allclose(problem.to_physical(known.solves[0].points)[:, 1], values, atol=1e-3)


def test_the_corners_of_correlated_inputs_are_used():
    inputs = {"a": stats.uniform(1, 1), "b": stats.triang(0.3)}
    problem = rh.Problem(abs, inputs=inputs, rank_correlation={("a", "b"): -0.7})
    corners = pd.DataFrame({"a": [1, 1, 2, 2], "b": [0, 1, 0, 1], "g": 1.0})
    (solves,) = read_known(corners, problem).solves
    np.testing.assert_allclose(problem.to_physical(solves.points), corners[["a", "b"]], atol=1e-3)


@pytest.mark.parametrize(
    ("distribution", "kept"),
    [(stats.uniform(4, 2), [4, 5, 6]), (stats.uniform(0, 2), [0, 1, 2]), (stats.norm(5, 0.01), [5])],
)
def test_solves_outside_a_narrowed_input_are_left_out_and_counted(distribution, kept):
    _, known = one_input(distribution, np.arange(11.0))
    first = min(set(range(11)) - set(kept))
    assert known.solves[0].places == tuple(f"row {row}" for row in kept)
    assert known.warnings == (
        f"known: left out {11 - len(kept)} known solves, where an input is outside its range. The first is in "
        f"row {first}, with a = {first}.",
    )
    assert known.digest == one_input(distribution, kept)[1].digest


@pytest.mark.parametrize(
    ("distribution", "values"),
    [
        (stats.uniform(1, 1), [1200, 1500, 1900]),
        (stats.uniform(0, 1), [0, 0.5, 25, 50, 100]),
        (stats.lognorm(0.3, scale=500), [4e5, 5e5, 7e5]),
        (stats.norm(500, 25), [0.4, 0.5, 0.6]),
        (stats.uniform(280, 40), [10, 20, 40]),
    ],
    ids=["mm", "per cent", "kPa", "GPa", "Celsius"],
)
def test_a_column_in_another_unit_is_refused(distribution, values):
    with pytest.raises(rh.InputError, match=r"known, row \d: a = .* the column 'a' seems to be in another unit"):
        one_input(distribution, values)


def test_a_result_tells_of_rows_that_were_left_out():
    table = BARS.drop(columns="A").eval("g = R - S").astype(object)
    table.loc[1, "g"], table.loc[2, "R"] = "FAILED", -1
    result = rh.estimate(BAR, known=table, max_calls=20, seed=1)
    told = [text for text in result.warnings if text.startswith("known: left out 1 known solve")]
    assert [text.partition("It is in ")[2] for text in told] == ["row 1, with g = 'FAILED'.", "row 2, with R = -1."]


def test_a_question_takes_solves_at_other_values_of_its_constant():
    known, x = for_curve(BARS, [0.7, 1])
    np.testing.assert_allclose(x, BARS[["R", "S", "A"]][:3])
    assert known.warnings == (
        "known: left out 1 known solve, where A is outside the range that is asked for, 0.7 to 1. It is in row 3, "
        "with A = 1.2.",
    )
    assert known.digest != for_curve(BARS.assign(A=[0.7, 0.8, 1, 1.2]), [0.7, 1])[0].digest
    with pytest.raises(rh.InputError, match=r"no row to learn from.* 2 to 3\. The first is in row 0, with A = 1\."):
        for_curve(BARS.drop(columns="A"), [2, 3])


def test_a_constant_that_sets_a_distribution_is_taken_row_by_row():
    inputs = {"A": 1.0, "R": rh.distribution("normal", mean="500 * A", std=20), "S": BAR_INPUTS["S"]}
    _, x = for_curve(BARS, [0.7, 1.2], problem=rh.Problem(abs, inputs=inputs))
    np.testing.assert_allclose(x, BARS[["A", "R", "S"]])


def test_a_solve_holds_at_any_value_of_a_moment():
    table = BARS.assign(A=1.0, **{"R.mean": [400, 450, 500, 900]})
    known, x = for_curve(table, [400, 500], "R.mean")
    np.testing.assert_allclose(x, table[["R", "S", "A"]])
    assert known.solves[0].points[[0, 2, 3], -1].tolist() == [-1, 1, 1]


def test_tables_that_a_released_version_took_keep_their_digests():
    table = BARS.assign(A=1.0, **{"R.mean": [400, 450, 500, 900]})
    digests = {
        read_known(table, BAR).digest,
        for_curve(table, [0.7, 1.2])[0].digest,
        for_curve(table.drop(columns="A"), [0.7, 1.2])[0].digest,
        for_curve(table, [480, 520], "R.mean")[0].digest,
    }
    assert digests == {"db92de4cd190085e"}


def test_a_job_reads_the_table_for_each_of_its_questions():
    BARS.to_csv("bars.csv")
    job = """known = "bars.csv"
        curve = { over = "A", values = [0.7, 0.85] }
        solve_for = { over = "A", between = [0.8, 1.2], beta = 4 }
        [problem]
        formula = "R * A - S"
        inputs.A = 1
        inputs.R = { distribution = "lognormal", mean = 500, cov = 0.1 }
        inputs.S = { distribution = "lognormal", mean = 170, cov = 0.2 }"""
    places = [case.past.known[0].places for case in load_job(write("job.toml", job)).cases]
    assert places == [("line 2", "line 3"), ("line 3", "line 4", "line 5")]


@pytest.mark.slow
def test_a_curve_learns_from_its_own_table(capfd):
    levels = [rh.Level(rh.Formula("R * A - 1.1 * S"), cost=0.1), rh.Level(rh.Formula("R * A - S"))]
    problem, areas = rh.Problem(levels=levels, inputs=BAR_INPUTS), np.linspace(0.7, 1, 4)
    rh.curve(problem, areas, "A", max_calls=100, seed=1, store="a.zarr")
    table = write("solves.csv", command(capfd, "solves", "a.zarr", "--csv")[1])
    known, x = for_curve(table, areas, problem=problem)
    np.testing.assert_allclose(x, rh.open_solves("a.zarr")[["R", "S", "A"]])
    assert known.warnings == ()
    again = rh.curve(problem, areas, "A", known=table, max_calls=100, seed=2)
    assert np.all(np.abs(again.probability / bar_probability(areas) - 1) < 4 * again.cov)


def field_problem():
    field = rh.RandomField(np.linspace(0, 1, 20), length=0.5, terms=3)
    return rh.Problem(lambda x: x[:, 0] - x[:, 1:].mean(axis=1), inputs={"g": stats.norm(2, 0.1), "k": field})


@pytest.mark.parametrize("problem", [Counted(two_modes, system="series").problem, hierarchy([2, 3]), field_problem()])
@pytest.mark.slow
def test_kept_solves_can_be_given_back(problem, capfd):
    result = rh.estimate(problem, "mlsus", samples=30, burn_in=0, seed=1, store="a.zarr")
    printed = command(capfd, "solves", "a.zarr", "--csv")[1]
    for known in read_known(rh.open_solves("a.zarr"), problem), read_known(write("runs.csv", printed), problem):
        assert tuple(len(solves.points) for solves in known.solves) == result.calls_per_level
        for solves in known.solves:
            np.testing.assert_allclose(
                problem.evaluate(solves.points, solves.level), solves.components.min(axis=1), atol=1e-8
            )


def test_known_solves_make_auto_learn_and_other_methods_refuse_them():
    write("jobs/runs.csv", "u0,u1,g\n1,2,3")
    job = write("jobs/job.toml", 'known = "runs.csv"\nmethod = ["auto", "sus"]\n[problem]\nname = "linear"\ndim = 2')
    learner, other = load_job(job).cases
    assert (learner.learns, learner.past.known[0].points.tolist(), other.past.known) == (True, [[1, 2]], ())
    write("jobs/runs.csv", "u0,u1,g\n1,2,4")
    assert load_job(job).cases[0].key != learner.key
    for options in {"method": "sus"}, {"learn": False}:
        with pytest.raises(rh.InputError, match='only the method "auto" learns'):
            rh.estimate(rh.load_problem("linear", dim=2), known="jobs/runs.csv", **options)


@pytest.mark.slow
def test_known_solves_spare_others_and_wrong_ones_do_not_fool_the_error_bar():
    model, reference = Counted(), rh.estimate(Counted().problem, rel_error=0.01, seed=1)
    x = model.problem.to_physical(2.5 * np.random.default_rng(0).standard_normal((80, 2)))
    known = pd.DataFrame({"load": x[:, 0], "resistance": x[:, 2], "g": x[:, 2] - x[:, 0]})
    result = rh.estimate(model.problem, known=known, seed=1)
    assert 0 < result.calls == model.solves < rh.estimate(Counted().problem, learn=True, seed=1).calls
    misled = rh.estimate(model.problem, known=known.assign(g=known.g + 0.2), max_calls=300, seed=1)
    for found in result, misled:
        assert abs(found.probability / reference.probability - 1) < 4 * np.hypot(found.cov, reference.cov)
