"""Edits of a problem with a solver and limits: which make a new case, and which are refused."""

import sys
from pathlib import Path

import numpy as np
import pytest

import rarehpc as rh
from frames import INPUTS, SOLVES, STORE, inherited, problem, sample
from rarehpc.job.job import load_job
from rarehpc.study.editions import with_editions
from rarehpc.study.solver_check import SolverCheck
from support import command, write

pytestmark = pytest.mark.usefixtures("folder")

FILE = """
    from pathlib import Path
    import numpy as np
    import rarehpc as rh
    import sections

    HERE = Path(__file__).parent
    E = 200.0

    def bar(load, area):
        import strains
        with (HERE / "calls").open("a") as log:
            log.write(".")
        return {"stress": sections.stress(load, area) * np.loadtxt(HERE / "factor.txt"), "strain": strains.of(load / E)}

    def problem(allowed=3.0, mesh=1):
        inputs = {"load": rh.distribution("normal", mean=2, std=0.5), "area": 1.0}
        inputs["r"] = rh.distribution("normal", mean=1, std=0.1)
        solver = rh.Solver(lambda load, area: bar(load * (1 + 0.01 / mesh), area), timeout=None)
        return rh.Problem(solver, inputs=inputs, limits={"yield": f"{allowed} * r - stress"}, units={"load": "kN"})
"""
JOB = """
    store = "frame.zarr"
    method = { name = "mc", samples = 4 }
    cluster = { kind = "serial" }
    [problem]
    solver = { command = "cat deck.txt", template = "deck.txt", timeout = 60, outputs.y.pattern = 'y = (.*)' }
    limits = { a = "2 - y" }
    inputs = { x = { distribution = "normal", mean = 0, std = 1 } }
"""


@pytest.fixture(autouse=True)
def files(folder):
    write("bar.py", FILE)
    write("sections.py", "def stress(load, area):\n    return load / area\n")
    write("strains.py", "def of(value):\n    return 1 * value\n")
    write("factor.txt", "1.0")
    write("calls", ".")


def edit(name, old, new):
    assert old in Path(name).read_text()
    write(name, Path(name).read_text().replace(old, new))


def run(name="bar.py", accept_edits=False, **options):
    """The result, and how many solves it took."""
    before = Path("calls").stat().st_size
    result = sample(rh.load_problem(name, **options), accept_edits=accept_edits)
    return result, Path("calls").stat().st_size - before


def learns_from(name="bar.py", **options):
    return sum(len(solves.points) for solves in inherited(rh.load_problem(name, **options)).solves)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new", "label"),
    [
        ("* r - stress", "* r - 1.5 * stress", "limits_yield"),
        ("std=0.5", "std=1", "inputs_load"),
        ('"area": 1.0', '"area": 0.7', "inputs_area"),
        ('"kN"', '"MN"', "units_load"),
        ("units=", 'correlation={("load", "r"): -0.8}, units=', "problem_dependence"),
    ],
)
def test_an_edit_of_the_question_is_a_new_case_and_can_be_taken_back(old, new, label):
    first, _ = run()
    edit("bar.py", old, new)
    assert run()[1] == 30
    summary = rh.summarize(STORE)
    assert summary[label].nunique() == 2
    edit("bar.py", new, old)
    again, solves = run()
    assert (again.probability, solves) == (first.probability, 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("bar.py", "E = 200.0", "E = 210.0", "The edit is in E"),
        ("bar.py", "load / E", "load / E / area", "The edit is in bar"),
        ("sections.py", "load / area", "2 * load / area", "The edit is in stress"),
        ("strains.py", "1 * value", "2 * value", "The edit is in bar"),
        ("factor.txt", "1.0", "1.1", "factor.txt changed. At a point where stress was"),
    ],
)
def test_an_edit_of_the_solver_is_refused_until_it_is_vouched_for(name, old, new, message):
    run()
    edit(name, old, new)
    for options in {}, {"allowed": 2.5}:
        with pytest.raises(rh.InputError, match=f"The solver has changed.*{message}.*accept_edits"):
            run(**options)
    assert run(accept_edits=True)[1] == 0
    assert run()[1] == 0
    assert learns_from(allowed=2.5) == 30


def test_options_that_change_the_solver_stand_apart_and_others_share_its_solves():
    run()
    run(mesh=2)
    assert (learns_from(allowed=2.5), learns_from(mesh=2, allowed=2.5), learns_from(mesh=3)) == (30, 30, 0)
    assert inherited(rh.load_problem("bar.py")).left_out == ("30 of another solver",)


@pytest.mark.slow
def test_a_renamed_file_and_other_settings_of_the_solver_keep_the_result():
    run()
    Path("bar.py").rename("rod.py")
    edit("rod.py", "timeout=None", "retries=2")
    assert run("rod.py")[1] == 0
    write("other.py", Path("rod.py").read_text().replace("E = 200.0", "E = 70.0"))
    assert learns_from("other.py") == 0


def test_a_solver_that_never_gave_a_value_may_be_mended():
    edit("bar.py", "load / E", "load / F")
    with pytest.raises(rh.ModelError):
        run()
    edit("bar.py", "load / F", "load / E")
    assert run()[1] == 30
    assert len(rh.open_solves(STORE)) == 30


def test_a_script_goes_back_with_no_solve_and_sees_a_limit_function_change():
    def with_limit(allowed):
        return problem({"sway": lambda drift: allowed - drift})

    first, second = sample(with_limit(0.012)), sample(with_limit(0.014))
    before = len(SOLVES)
    assert sample(with_limit(0.012)).probability == first.probability > second.probability
    assert len(SOLVES) == before


@pytest.mark.slow
def test_an_object_whose_content_does_not_show_is_checked_by_solving():
    def with_seed(seed):
        bits = np.random.PCG64(seed)
        return problem({"a": "1 - y"}, lambda fc: {"y": fc * (bits.state["state"]["state"] % 7)})

    sample(with_seed(1))
    assert len(inherited(with_seed(1)).solves[0].points) == 30
    with pytest.raises(rh.InputError, match="At a point where y was"):
        sample(with_seed(2))


def test_a_deck_and_a_script_of_an_external_program():
    def external(allowed):
        program = rh.ExternalProgram(
            [sys.executable, "-S", Path("solve.py").resolve()],
            template="deck.txt",
            parse=lambda folder, _: {"y": float((folder / "stdout.txt").read_text())},
        )
        return rh.Problem(
            program, inputs={"x": rh.distribution("normal", mean=0, std=1)}, limits={"a": f"{allowed} - y"}
        )

    write("deck.txt", "{{x}}")
    write("solve.py", "print(1 * float(open('deck.txt').read()))")
    sample(external(1), samples=4)
    assert len(inherited(external(2)).solves[0].points) == 4
    for name, old, new in ("deck.txt", "{{x}}", "{{x}} "), ("solve.py", "1 *", "1.0 *"):
        edit(name, old, new)
        with pytest.raises(rh.InputError, match=f"The edit is in {name}\\."):
            sample(external(2), samples=4)
        edit(name, new, old)


@pytest.mark.slow
def test_a_job_file_that_holds_the_model():
    def study(accept_edits=False):
        return rh.run_study("job.toml", accept_edits=accept_edits, progress=False)

    def learns_from_job():
        return sum(len(solves.points) for solves in inherited(load_job("job.toml").cases[0].model.plain).solves)

    write("deck.txt", "y = {{x}}\nz = 1\n")
    write("job.toml", JOB)
    study()
    edit("job.toml", "2 - y", "3 - y")
    edit("job.toml", "timeout = 60", "timeout = 90")
    assert learns_from_job() == 4
    assert study().limits_a.values.tolist() == ["2 - y", "3 - y"]
    for name, old, new, part in ("deck.txt", "z = 1", "z = 2", "deck.txt"), ("job.toml", "cat", "sort", "its command"):
        edit(name, old, new)
        with pytest.raises(rh.InputError, match=f"The edit is in {part}"):
            study()
        study(accept_edits=True)
    edit("job.toml", "'y = (.*)'", "'z = (.*)'")
    with pytest.raises(rh.InputError, match="The edit is in its parser"):
        study()


@pytest.mark.slow
def test_only_the_first_repetition_of_a_study_learns_from_other_cases(capfd):
    run()
    job = 'store = "frame.zarr"\nseed = 1\nrepetitions = {}\n[problem]\nname = "bar.py"\nallowed = {}\n'
    job += '[[method]]\nname = "auto"\nmax_calls = 20\n[cluster]\nkind = "serial"'
    assert "also learns" not in "".join(command(capfd, "run", write("job.toml", job.format(2, 4.0)))[1:])
    assert "also learns" in "".join(command(capfd, "run", write("job.toml", job.format(1, 4.5)))[1:])


@pytest.mark.slow
def test_a_summary_tells_a_problem_with_limits_from_its_plain_form():
    sample(rh.Problem(lambda x: x[:, 0] - 20, inputs=INPUTS))
    sample(problem())
    assert rh.summarize(STORE).limits_sway.tolist() == ["", "0.03 - drift"]


def test_a_submission_is_checked_without_solving():
    def checked():
        job = load_job({"problem": "bar.py", "method": "mc", "store": STORE})
        return with_editions(job, SolverCheck(job, accept_edits=False, pool=None)).cases[0].edition.number

    run()
    edit("factor.txt", "1.0", "1.1")  # left to the driver, which can solve
    assert checked() == 0
    edit("bar.py", "E = 200.0", "E = 210.0")
    with pytest.raises(rh.InputError, match="The edit is in E"):
        checked()


@pytest.mark.slow
def test_a_model_that_the_file_builds_within_a_library_is_checked_by_solving():
    edit("bar.py", "E = 200.0", "import dask.config\ndask.config.set(modulus=200.0)")
    edit("bar.py", "load / E", "load / dask.config.get('modulus')")
    run()
    edit("bar.py", "std=0.5", "std=0.6")
    assert learns_from() == 30
    edit("bar.py", "modulus=200.0", "modulus=70.0")
    with pytest.raises(rh.InputError, match="At a point where strain was"):
        run()
