import base64
import math
import re
import subprocess
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest
import zarr
from scipy import stats

import made_up
import rarehpc as rh
from made_up import case, history, without_error_bars
from rarehpc.results.mode_table import MODES
from rarehpc.results.view import VIEWED, StudyView
from rarehpc.store import reading
from rarehpc.store.lock import StoreLock
from rarehpc.store.writing import ensure_store
from support import command, write

TEMPERING = history({"step": "temper", "level": 0, "sigma": 2.0}, {"step": "temper", "level": 0, "sigma": 0.5})
MARKUP = '<script src="//x">$\\frac{$</pre>&lt;'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.rows, self.text = set(), [], [], ""
        self.feed(path.read_text(encoding="utf-8"))
        images = [link.partition("base64,")[2] for link in self.links if link.startswith("data:")]
        self.figures = ["".join(ElementTree.fromstring(base64.b64decode(image)).itertext()) for image in images]

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]
        if tag == "tr":
            self.rows.append([])
        self._is_cell = tag == "td"

    def handle_data(self, data):
        self.text += data
        if self.rows and self._is_cell:
            self.rows[-1].append(data)


def report(capfd, store, *options):
    status, out, err = command(capfd, "report", store, *options)
    assert (status, err) == (0, "")
    return Page(store.parent / out.splitlines()[0])


def test_a_whole_report_is_self_contained_and_keeps_text_as_text(folder, capfd):
    troubled = case(
        [1e-3, 3e-3, math.nan, math.nan, 0],
        options={"mesh": MARKUP},
        problem=MARKUP,
        status=["converged", "converged", "error", "error", "no-failure"],
        warnings=["", "slow chains\nlarge CoV", MARKUP, MARKUP, "none failed"],
        history=TEMPERING,
    )
    cases = troubled, without_error_bars([2e-3], reference=None)
    page = report(capfd, made_up.store(folder / "<b>.zarr", *cases, source=f"# {MARKUP}", job=f"job {MARKUP}"))

    assert (folder / "<b>.html").exists()
    assert not page.tags & {"script", "b", "link"}
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert "url(" not in page.text
    assert len(page.figures) >= 6
    assert all("<script" in figure for figure in page.figures)
    # The relative errors are 0, 2 and -1.
    assert page.rows[1][:12] == [
        "0",
        MARKUP,
        "sus",
        MARKUP,
        "5",
        "1.333e-03",
        "8.8e-04",
        "3.004",
        "8.06e-04 to 2.39e-03",
        "1.000e-03",
        "+33.3%",
        "1.291",
    ]
    assert ["2", "error", "0", "case 0, repetition 2", MARKUP] in page.rows
    assert ["1", "no-failure", "0", "case 0, repetition 4", "none failed"] in page.rows
    assert ["1", "converged", "0", "case 0, repetition 1", "large CoV"] in page.rows
    assert page.rows[-3][0] == "0"
    assert page.rows[-3][2:] == ["5", "2", "1", "1"]  # done, errors, not converged, warned
    assert ["2030-01-01", "node17", "1", "numpy 9.9"] in page.rows
    for text in "6 of 6 repetitions", "2 ended in an error and 1 did not", "Without a reference", "seed 7":
        assert text in page.text
    assert f"# {MARKUP}" in page.text
    assert f"job {MARKUP}" in page.text
    assert "not finished" not in page.text


def test_an_unfinished_study(folder, capfd):
    errors = case([math.nan] * 40, warnings=["common"] * 20 + [f"NaN at {k}" for k in range(20)], planned=50)
    store = made_up.store(folder / "s.zarr", errors, case([1e-3], done=False))
    with StoreLock(store):
        page = report(capfd, store)
    assert "40 of 51 repetitions done" in page.text
    assert "still running" in page.text
    assert not page.figures
    assert ["20", "error", "0", "case 0, repetition 0", "common"] in page.rows
    assert "6 rarer messages, given 6 times, are left out" in page.text
    page = report(capfd, store, "--cases", "1")
    assert "nothing is writing to it" in page.text
    assert "covers only case 1 of the store's 2" in page.text
    assert "common" not in page.text


def test_an_empty_store(folder, capfd):
    ensure_store(folder / "s.zarr", seed=1)
    assert "no cases yet" in report(capfd, folder / "s.zarr", "--output", "new/page.html").text
    assert (folder / "new/page.html").exists()


def test_one_zero_estimate_and_saved_figures(folder, capfd):
    store = made_up.store(folder / "s.zarr", case([0], None, "mc", cov=math.inf, status="no-failure"))
    page = report(capfd, store, "--figures", "figures", "--format", "pdf")
    assert "no failure found" in page.text and not page.figures
    report(capfd, made_up.store(folder / "t.zarr", case([1e-3, 0])), "--figures", "figures", "--format", "pdf")
    assert {path.name: path.read_bytes()[:4] for path in (folder / "figures").iterdir()} == {
        "distributions.pdf": b"%PDF"
    }


def headings(path):
    return re.findall("<h2>(.*?)</h2>", path.read_text(encoding="utf-8"))


def test_one_run_opens_with_its_answer_and_compares_nothing(folder, capfd):
    inputs = {"R": rh.distribution("lognormal", mean=9, cov=0.1), "S": stats.uniform(3, 3), "k": 1.1}
    formula = "R - k * S" + " + 0 * k" * 20
    problem = rh.Problem(rh.Formula(formula), inputs=inputs, correlation={("R", "S"): 0.2})
    result = rh.estimate(problem, max_calls=40, rel_error=0.005, seed=1, store="s.zarr")
    page = report(capfd, folder / "s.zarr")
    assert headings(folder / "s.html") == [
        *("Inputs", "Limit state", "Design point and sensitivities", "How the estimate settled"),
        *("Predicted against solved values", "How the store was made"),
    ]
    opening = page.text.partition("Limit state")[0]
    figures = f"{result.probability:.3e}", f"{result.beta:.3f}", "{:.3e} to {:.3e}".format(*result.interval)
    assert result.warnings and all(text in opening for text in (*figures, *result.warnings))
    assert ["S", "uniform, from 3 to 6", "4.5", "0.86603", "3.15", "5.85"] in page.rows
    for text in (
        formula,
        "correlation of R and S: 0.2",
        "S: There is no derivative",
        f"{result.sensitivity['R']['mean']:.2e}",
    ):
        assert text in page.text


def test_a_sweep_is_plotted_with_its_design_points_without_keep_samples(folder, capfd):
    inputs = {"S": {"distribution": "normal", "mean": 0, "std": 1}, "limit": [2, 3]}
    job = {"problem": {"formula": "limit - S", "inputs": inputs}, "method": "auto", "cluster": {"kind": "serial"}}
    rh.run_study(job, store="s.zarr", progress=False)
    page = report(capfd, folder / "s.zarr")
    assert "Probability against what was swept" in headings(folder / "s.html")
    assert not {"Cost against error", "Distribution of the estimates"} & {*headings(folder / "s.html")}
    assert [round(float(row[2]), 1) for row in page.rows if row[:2] == ["S", "100.0 %"]] == [2, 3]
    assert any("inputs_limit" in figure and "reliability index" in figure for figure in page.figures)


def test_only_the_first_histories_are_read(folder):
    store = made_up.store(folder / "s.zarr", case([1e-3] * 600, history=TEMPERING))
    (store / "history/c.0.1").write_bytes(b"not a chunk")
    with pytest.raises(Exception, match=r"(?i)zstd"):
        zarr.open_group(store, mode="r")["history"][:]
    assert list(StudyView(store).histories(0, 10)) == list(range(10))


def test_mistakes_are_named(folder, capfd):
    ensure_store(folder / "s.zarr", seed=1)
    (folder / "file").touch()
    for arguments, message in [
        (["missing.zarr"], "no store at"),
        (["s.zarr", "--output", "."], "Is a directory"),
        (["s.zarr", "--output", "file/page.html"], "a file stands in place"),
        (["s.zarr", "--output", "s.zarr/zarr.json"], "inside the store"),
        (["s.zarr", "--format", "pdf"], "Add --figures"),
        (["s.zarr", "--figures", "f", "--format", "gif"], "Use png or pdf"),
        (["s.zarr", "--cases", "3-1"], "rising ranges"),
        (["s.zarr", "--cases", "0"], "no case 0"),
    ]:
        status, out, err = command(capfd, "report", *arguments)
        assert (status, out) == (2, "")
        assert message in err


def test_the_command_line_starts_without_matplotlib():
    code = "import sys, rarehpc.cli; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.slow
def test_a_store_is_read_once(folder, capfd, monkeypatch):
    problem = '[problem]\nname = "linear"\ndim = [2, 3]\nbeta = [1, 1.5]\n[method]\nname = "form"\n'
    rh.run_study(write("job.toml", f'{problem}[cluster]\nkind = "serial"'), store="s.zarr", progress=False)
    rh.curve(rh.load_problem("linear", dim=2, beta=1), [0, 0.5], rel_error=0.3, seed=0, store="s.zarr")
    read, read_variable = [], reading.read_variable

    def noting(root, manifest, name):
        read.append(name)
        return read_variable(root, manifest, name)

    monkeypatch.setattr(reading, "read_variable", noting)
    for name, *flags in ["report"], ["summary"], ["summary", "--json"], ["summary", "--sensitivity"]:
        read.clear()
        assert command(capfd, name, "s.zarr", *flags)[0] == 0
        assert sorted(read) == sorted(["done", *VIEWED, MODES])
