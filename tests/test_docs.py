"""The manual's code runs, its commands parse, and its links lead somewhere."""

import re
import shlex
import shutil
from importlib.util import find_spec

import pytest
import typer

import rarehpc as rh
from rarehpc import cli, extend, fem
from rarehpc.cli.arguments import parse_changes
from rarehpc.cluster.settings import ClusterSettings
from rarehpc.estimators.methods import METHODS
from rarehpc.job.job import builtin_jobs, load_job
from support import ROOT, command, write

PAGES = {path.name: path for path in [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]}


def text(page):
    return PAGES[page].read_text(encoding="utf-8")


def listings(page):
    """The language, file name and code of each."""
    return re.findall(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', text(page), re.MULTILINE | re.DOTALL)


def blocks(page, language):
    return [code for kind, title, code in listings(page) if kind == language and not title]


def commands(page):
    return [
        shlex.split(line, comments=True)
        for line in re.findall(r"^    rarehpc (.*?)(?:  .*)?$", text(page), re.MULTILINE)
    ]


@pytest.mark.parametrize("page", ["README.md", "api.md", "auto.md", "questions.md", "store.md"])
def test_code_runs(page, folder, capsys):
    for job in blocks(page, "toml"):
        assert load_job(write("job.toml", job)).cases
    names = {}
    try:
        for code in blocks(page, "python"):
            exec(code, names)
    finally:
        METHODS.pop("count", None)
    assert capsys.readouterr().out


@pytest.mark.slow
def test_the_page_on_known_solves(folder, capsys):
    test_code_runs("known-solves.md", folder, capsys)


@pytest.mark.slow
def test_the_page_on_unruly_solvers(folder, capsys):
    test_code_runs("unruly-solvers.md", folder, capsys)


def test_the_page_on_models(folder, capsys):
    names = {}
    for language, title, code in listings("models.md"):
        if title:
            write(title, code)
        elif language == "toml":
            assert load_job(write("job.toml", code)).cases
        elif "UMBridge" not in code or find_spec("umbridge"):
            exec(code, names)
    assert set(re.findall(r"status +(\S+)", capsys.readouterr().out)) == {"converged"}


@pytest.mark.usefixtures("own_methods")
def test_the_page_on_extending_runs_and_prints_what_it_shows(folder, capfd):
    for _, title, code in listings("extending.md"):
        if title:
            write(title, code)
    names = {}
    for code, shown in zip(blocks("extending.md", "python"), blocks("extending.md", "text"), strict=True):
        exec(code, names)
        printed = capfd.readouterr().out
        assert printed.splitlines()[:2] == shown.splitlines()[:2]
        now, then = (float(re.search(r"probability +(\S+)", output)[1]) for output in (printed, shown))
        assert now == pytest.approx(then, rel=4 * 2**0.5 * float(re.search(r"CoV ([\d.]+)", shown)[1]))
    for arguments in commands("extending.md"):
        status, _, errors = command(capfd, *arguments)
        assert status == 0, errors
    assert [name for name in extend.__all__ if f"`{name}" not in text("extending.md")] == []


def test_the_page_on_jobs(folder):
    shutil.copy(ROOT / "examples/calculix/cantilever.inp", folder)
    first, written_out, short = (write(f"{number}.toml", code) for number, code in enumerate(blocks("jobs.md", "toml")))
    exec(blocks("jobs.md", "python")[0], {})
    assert f"= {len(load_job(first).cases)} cases" in text("jobs.md")
    assert len(load_job(written_out).cases) == 1
    assert [case.method.name for case in load_job(short).cases] == ["sus", "sis", "lines"]
    changes = re.findall(r'^\| `--set "?(.+?)"?`', text("jobs.md"), re.MULTILINE)
    assert changes
    for change in changes:
        if "dolfinx" not in change or find_spec("dolfinx"):
            job = ROOT / "examples/formula/job.toml" if "inputs" in change else first
            load_job(job, parse_changes([change]))


def test_the_readmes_first_study_runs(folder, capfd):
    for arguments in commands("README.md"):
        dry = ["--dry-run"] * (arguments[0] == "submit")
        status, _, errors = command(capfd, *arguments, *dry)
        assert status == 0, errors
    assert list(folder.rglob("*.html"))


@pytest.mark.slow
@pytest.mark.calculix
def test_the_tutorial_runs_and_prints_what_it_shows(folder, capfd):
    init, report, *_ = commands("tutorial.md")
    assert command(capfd, *init)[0] == 0
    assert all(excerpt in (folder / "model.py").read_text() for excerpt in blocks("tutorial.md", "py"))
    assert blocks("tutorial.md", "toml")[0] in (folder / "job.toml").read_text()
    names = {}
    for code, shown in zip(blocks("tutorial.md", "python"), blocks("tutorial.md", "text"), strict=True):
        exec(code, names)
        printed = capfd.readouterr().out
        # The first small number of each is a probability or its derivative, with a CoV of 5 % or so.
        now, then = (float(re.search(r"-?[\d.]+e-\d+", output)[0]) for output in (printed, shown))
        assert now == pytest.approx(then, rel=0.4)
    assert names["found"].value == pytest.approx(float(re.search(r"\nh +([\d.]+)", text("tutorial.md"))[1]), rel=0.005)
    assert {path.name for path in folder.glob("*.png")} == {path.name for path in ROOT.glob("docs/figures/tutorial-*")}
    assert command(capfd, *report)[0] == 0
    assert "*BEAM SECTION" in (folder / "beam.html").read_text()


def test_the_cluster_page_is_complete_and_its_table_is_valid(folder, capfd):
    assert [key for key in ClusterSettings.model_fields if f"`{key}`" not in text("cluster.md")] == []
    write("job.toml", 'problem = "linear"\nmethod = "sus"\n' + blocks("cluster.md", "toml")[0])
    assert "workers, 8 of these" in command(capfd, "submit", "job.toml", "--dry-run")[1]


def test_every_public_name_and_option_is_documented():
    assert [name for name in [*rh.__all__, *fem.__all__] if f"`{name}" not in text("api.md")] == []
    options = {option for method in METHODS.values() for option in method.options.model_fields}
    assert [name for name in options if f"`{name}`" not in text("methods.md") + text("auto.md")] == []


@pytest.mark.parametrize("page", PAGES)
def test_commands_parse_and_links_lead_somewhere(page):
    known = typer.main.get_command(cli.app).commands
    for name, *arguments in commands(page):
        flags = {flag for parameter in known[name].params for flag in parameter.opts}
        assert {word.strip("[]") for word in arguments if word.strip("[").startswith("--")} <= flags
    for target, _, anchor in (link.partition("#") for link in re.findall(r"\]\(([^):]+)\)", text(page))):
        linked = PAGES[page].parent / (target or page)
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_every_built_in_job_loads():
    for name in builtin_jobs():
        try:
            assert load_job(name).cases
        except rh.InputError as error:
            assert "DOLFINx is not installed" in str(error)
