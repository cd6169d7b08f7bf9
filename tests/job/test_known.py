import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rarehpc as rh
from counted import Counted, two_modes
from rarehpc.job import sheet
from rarehpc.job.job import load_job
from rarehpc.job.known import read_known
from support import command, hierarchy, write

pytestmark = pytest.mark.usefixtures("folder")
INPUTS = {"H": stats.norm(1200, 300), "h": stats.uniform(0, 1), "span": 4.0, "Höhe": stats.lognorm(0.2)}
PROBLEM = rh.Problem(lambda x: x[:, 1], inputs=INPUTS, correlation={("H", "h"): 0.3})
PLAIN = "H,h,Höhe,g\n1234.5,0.25,1.125,-0.5\n900,0.75,0.8,1e-3\n"
GERMAN = PLAIN.replace(",", ";").replace(".", ",")


def read(text, encoding="utf-8", problem=PROBLEM):
    path = write("runs.csv", "")
    path.write_bytes(text.encode(encoding))
    return read_known(path, problem)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLAIN, "utf-8-sig"),
        (PLAIN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (GERMAN, "cp1252"),
        ("sep=;\n" + GERMAN.replace("1234", "1.234").replace("-0", "\N{MINUS SIGN}0"), "utf-8"),
        ("Runs of h and H, March\n\n" + PLAIN.replace("\n9", "\n,,,\n# finer mesh\n\n9") + "\n\n", "utf-8"),
        ("note, G ,HÖHE,h,Span,H\nok,-0.5,1.125,0.25,4,1234.5\nno,,1,0.5,4,1\n,1D-3,0.8,0.75,4,900", "utf-8"),
        ("# " + PLAIN.replace(",", "  "), "utf-8"),
    ],
    ids=["mark", "UTF-16", "semicolons", "thousands", "title", "order and a failed solve", "spaces"],
)
def test_a_file_is_read_as_people_save_it(text, encoding):
    known = read(text, encoding)
    (solves,) = known.solves
    np.testing.assert_allclose(PROBLEM.to_physical(solves.points), [[1234.5, 0.25, 4, 1.125], [900, 0.75, 4, 0.8]])
    assert solves.components.tolist() == [[-0.5], [1e-3]]
    assert known.digest == read(PLAIN).digest


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (PLAIN.replace("0.75", "1.75"), "line 3: h = 1.75 is outside the range"),
        (PLAIN.replace("1.125", "-1"), "line 2: Höhe = -1 is outside the range"),
        (PLAIN.replace("900", "900000"), "line 3: H = 900000 is outside the range"),
        (PLAIN.replace("900", "900 N"), "line 3: H = '900 N' is not a number"),
        (PLAIN.replace("900", "#DIV/0!"), "line 3: H = '#DIV/0!' is not a number"),
        (PLAIN.replace("900", ""), "line 3: H is blank"),
        (PLAIN.replace("0.8", "0,8"), "line 3: it has 5 cells"),
        (PLAIN.replace(",1e-3", ""), "line 3: it has 3 cells"),
        (GERMAN.replace("0,8", "0.8"), "'0.8' in line 3 has a decimal point, but '1234,5' in line 2"),
        ("H;h;Höhe;g\n1,234;5e-1;1;1", "line 2: '1,234' has either a decimal comma or"),
        (PLAIN.replace("H,h,", "x,y,"), "line 1: there is no column 'H', 'h'"),
        (PLAIN.replace(",g", ",g,G"), "line 1: the column 'G' stands twice"),
        ("H,h,Höhe,g,span\n900,0.5,1,1,5", "line 2: span = 5, but the problem holds it at 4"),
        ("H,h,Höhe,g,level\n900,0.5,1,1,3", "line 2: level = 3"),
        ("H,h,Höhe,g\n", "no row with a value of g"),
        ("1,2,3\n", "has no header"),
    ],
)
def test_what_is_ambiguous_or_impossible_is_refused_with_its_line(text, words):
    with pytest.raises(rh.InputError) as refusal:
        read(text)
    assert words in str(refusal.value)


def test_each_solve_says_where_it_stands():
    (solves,) = read("title\n" + PLAIN.replace("-0.5", "") + "\n800,0.5,1,2").solves
    assert (solves.source, solves.places) == ("runs.csv", ("line 4", "line 6"))
    (solves,) = read_known(pd.DataFrame({"u0": [1, 2], "g": 1.0}, index=[7, "b"]), rh.Problem(abs, dim=1)).solves
    assert (solves.source, solves.places) == ("known", ("row 7", "row 'b'"))


def test_the_limits_are_stated():
    with pytest.raises(rh.InputError, match="more than 20,000 rows"):
        read_known(pd.DataFrame({"u0": np.zeros(20_001), "g": 1.0}), rh.Problem(abs, dim=1))
    with write("big.csv", "").open("wb") as file:
        file.truncate(sheet.MOST_BYTES + 1)
    with pytest.raises(rh.InputError, match="larger than 64 MiB"):
        read_known("big.csv", PROBLEM)


def field_problem():
    field = rh.RandomField(np.linspace(0, 1, 20), length=0.5, terms=3)
    return rh.Problem(lambda x: x[:, 0] - x[:, 1:].mean(axis=1), inputs={"g": stats.norm(2, 0.1), "k": field})


@pytest.mark.parametrize("problem", [Counted(two_modes, system="series").problem, hierarchy([2, 3]), field_problem()])
@pytest.mark.slow
def test_kept_solves_can_be_given_back(problem, capfd):
    result = rh.estimate(problem, "mlsus", samples=30, burn_in=0, seed=1, store="a.zarr")
    printed = command(capfd, "solves", "a.zarr", "--csv")[1]
    for known in read_known(rh.open_solves("a.zarr"), problem), read(printed, problem=problem):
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
