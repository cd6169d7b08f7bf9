"""Tables of known solves as people save them."""

import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rarehpc as rh
from rarehpc.job.known import read_known
from rarehpc.job.tables.reading import MOST_BYTES

pytestmark = pytest.mark.usefixtures("folder")
INPUTS = {"H": stats.norm(1200, 300), "h": stats.uniform(0, 1), "span": 4.0, "Höhe": stats.lognorm(0.2)}
PROBLEM = rh.Problem(lambda x: x[:, 1], inputs=INPUTS, correlation={("H", "h"): 0.3})
HEADER, BODY = "H,h,Höhe,g\n", "1234.5,0.25,1.125,-0.5\n900,0.75,0.8,1e-3\n"
PLAIN, SPACED = HEADER + BODY, BODY.replace(",", " ")
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
NAMES, ROWS = ["H", "h", "Höhe", "g"], [[1234.5, 0.25, 1.125, -0.5], [900, 0.75, 0.8, 1e-3]]


def read(text, problem=PROBLEM):
    Path("runs.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_known("runs.csv", problem)


def assert_plain(known):
    (solves,) = known.solves
    np.testing.assert_allclose(PROBLEM.to_physical(solves.points), [[1234.5, 0.25, 4, 1.125], [900, 0.75, 4, 0.8]])
    assert solves.components.tolist() == [[-0.5], [1e-3]]
    assert known.digest == "b8d4428058b97dee"  # as released


SAVED = {
    "mark": PLAIN.encode("utf-8-sig"),
    "UTF-16": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "semicolons": GERMAN.encode("cp1252"),
    "two encodings": PLAIN.encode() + "# geprüft".encode("cp1252"),
    "full width": PLAIN.replace("0.25", "\uff10\uff0e\uff12\uff15"),
    "thousands": "sep=;\n" + GERMAN.replace("1234", "1.234").replace("-0", "\N{MINUS SIGN}0"),
    "title": "Runs of h and H, March\n\n" + PLAIN.replace("\n9", "\n,,,\n# finer mesh\n\n9") + "\n\n",
    "legend and footer": "H (force), h (share), Höhe (height), g (margin)\n" + PLAIN + "End of run 7\n",
    "order and a blank": "note, G ,HÖHE,h,Span,H\nok,-0.5,1.125,0.25,4,1234.5\nno,,1,0.5,4,1\n,1D-3,0.8,0.75,4,900",
    "NumPy": "# " + PLAIN.replace(",", "  "),
    "MATLAB": "% the columns are H h Höhe g\n% H h Höhe g\n" + SPACED.replace("\n", "\n% 2 more\n%next\n"),
    "commas above spaces": "# " + HEADER + SPACED,
    "spaces above commas": "# H h Höhe g\n" + BODY.replace(",", ", "),
    "mark on a name": "%" + PLAIN,
    "mark before a tab": ("#," + PLAIN).replace(",", "\t"),
    "mark over numbers": "# H h Höhe g\n1 1234.5 0.25 1.125 -0.5\n2 900 0.75 0.8 1e-3",
    "Dakota": "%eval_id interface H h Höhe g\n1 NO_ID 1234.5 0.25 1.125 -0.5\n2 NO_ID 900 0.75 0.8 1e-3",
    "R": '"H" "h" "Höhe" "g"\n"1" 1234.5 0.25 1.125 -0.5\n"2" 900 0.75 0.8 1e-3\n"3" 1 1 1 NA',
    "units": "H [kN],h(-),Höhe / m,g in MPa\n" + BODY,
    "units between spaces": 2 * "% H [kN m] h [1] Höhe (m) g[MPa]\n" + SPACED,
    "a second unit": "H [MN],H,h,Höhe,g,level [m]\n1.2,1234.5,0.25,1.125,-0.5,7\n0.9,900,0.75,0.8,1e-3,7",
    "row of units": HEADER + "kN/m2,1,,MPa\n" + BODY,
    "short row of units": "H h Höhe g\n[kN] [m]\n---- ---- ---- ----\n" + SPACED,
    "joined files": "".join(f"{HEADER}kN,-,m,MPa\n{line}\n" for line in BODY.split()),
    "Markdown": "| H | h | Höhe | g |\n|---|---|---|---|\n| 1234.5 | 0.25 | 1.125 | -0.5 |\n|900|0.75|0.8|1e-3|",
    "tabs above spaces": HEADER.replace(",", "\t") + SPACED,
    "tabs and spaces": "H \th  Höhe\t\tg\n\t1234.5\t0.25 1.125 \t-0.5  # first\n900\t\t0.75\t0.8 1e-3",
    "remarks": "H h Höhe g note\n1234.5 0.25 1.125 -0.5 took 3 tries\n900 0.75 0.8 1e-3",
}


@pytest.mark.parametrize("kind", SAVED)
def test_a_file_is_read_as_people_save_it(kind):
    known = read(SAVED[kind])
    assert_plain(known)
    assert known.warnings == ()


@pytest.mark.parametrize("word", ["FAILED", "#DIV/0!", "Err:502", "-", "*****", "did not converge", "-1.#IND"])
@pytest.mark.parametrize("delimiter", ", ")
def test_a_word_for_g_is_a_solve_without_a_value(word, delimiter):
    known = read((PLAIN + "1000,7,1,").replace(",", delimiter) + word)
    assert_plain(known)
    assert known.warnings == (
        f"runs.csv: left out 1 known solve, where g is not a number. It is in line 4, with g = {word!r}.",
    )


def test_a_word_for_one_component_leaves_out_the_solve():
    known = read("u0,g[0] (kN),g[1] (kN)\n1,2,3\n2,1,FAILED\n3,4,5", rh.Problem(abs, dim=1, system="series"))
    assert known.solves[0].components.tolist() == [[2, 3], [4, 5]]


def test_a_frame_may_hold_units():
    assert_plain(read_known(pd.DataFrame(ROWS, columns=[NAMES, ["kN", "", "m", "MPa"]]), PROBLEM))
    assert_plain(read_known(pd.DataFrame([["kN", None, "m", "MPa"], *ROWS], columns=NAMES), PROBLEM))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (PLAIN.replace("900", "900 N"), "line 3: H = '900 N' is not a number"),
        (PLAIN.replace("900", "#DIV/0!"), "line 3: H = '#DIV/0!' is not a number"),
        (PLAIN.replace("1e-3", "<0.01"), "line 3: g = '<0.01' is not a number"),
        (HEADER + "1 kN,1 m,1 m,1 MPa\n" + BODY, "line 2: g = '1 MPa' is not a number"),
        (PLAIN.replace("900", ""), "line 3: H is blank"),
        (PLAIN.replace("0.8", "0,8"), "line 3: it has 5 cells"),
        (PLAIN.replace(",1e-3", ""), "line 3: it has 3 cells"),
        ("H h Höhe g time\n900 0.5 1 2 60\n900 0.5 1 60", "line 3: it has 4 cells"),
        (GERMAN.replace("0,8", "0.8"), "'0.8' in line 3 has a decimal point, but '-0,5' in line 2"),
        ("H;h;Höhe;g\n1,234;5e-1;1;1", "line 2: '1,234' has either a decimal comma or"),
        (PLAIN.replace("H,h,", "x,y,"), "line 1: there is no column 'H', 'h'"),
        (PLAIN.replace("H,h,", "H/h,h,"), "line 1: there is no column 'H'"),
        (PLAIN.replace("H,h,", "H[1],h,"), "line 1: there is no column 'H'"),
        (PLAIN.replace(",g", ",g,G"), "line 1: the column 'G' stands twice"),
        (PLAIN.replace(",g", ",g [kN],g [MN]"), "line 1: the column 'g [MN]' stands twice"),
        (PLAIN + "# h,H,Höhe,g\n0.5,900,1,1", "line 4: this is a second header"),
        ("H,h,Höhe,g,span\n900,0.5,1,1,5", "line 2: span = 5, but the problem holds it at 4"),
        ("H,h,Höhe,g,level\n900,0.5,1,1,3", "line 2: level = 3"),
        ("H [N],h,Höhe,g\n9e5,0.5,1,1", "the column 'H [N]' seems to be in another unit"),
        (HEADER + "900,0.5,1,pass\n900,0.6,1,fail", "no row to learn from"),
        (HEADER, "no row with a value of g"),
        ("1,2,3\n", "has no header"),
        (b"\xd0\xcf\x11\xe0", "Save the table as CSV or .xlsx"),
    ],
)
def test_what_is_ambiguous_or_impossible_is_refused_with_its_line(text, words):
    with pytest.raises(rh.InputError) as refusal:
        read(text)
    assert words in str(refusal.value)


def test_the_limits_are_stated():
    with pytest.raises(rh.InputError, match="more than 20,000 rows"):
        read_known(pd.DataFrame({"u0": np.zeros(20_001), "g": 1.0}), rh.Problem(abs, dim=1))
    with Path("big.csv").open("wb") as file:
        file.truncate(MOST_BYTES + 1)
    with pytest.raises(rh.InputError, match="larger than 64 MiB"):
        read_known("big.csv", PROBLEM)


def save_workbook(result=None, **sheets):
    """`result` is what a spreadsheet program would have saved beside each formula."""
    book = pytest.importorskip("openpyxl").Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save("first.xlsx")
    with zipfile.ZipFile("first.xlsx") as first, zipfile.ZipFile("runs.xlsx", "w") as second:
        for part in first.namelist():
            text = first.read(part).decode()
            for empty in ("<v />", "<v/>", "<v></v>") if result is not None else ():
                text = text.replace(empty, f"<v>{result}</v>")
            second.writestr(part, text)
    return "runs.xlsx"


def test_a_workbook_is_read_from_the_sheet_that_has_the_table():
    header = [None, "H\nkN", "h", "Höhe", "g [MPa]"]
    rows = [["Runs of March"], [], header, [None, "kN", "-"], [None, *ROWS[0][:3], "=-1/2", None, "check"]]
    rows += [[None, "900", "0,75", *ROWS[1][2:]], [None, 1000, 0.5, 1, "#DIV/0!"]]
    known = read_known(save_workbook(-0.5, Notes=[["g", "margin"]], Runs=rows), PROBLEM)
    assert_plain(known)
    assert (known.solves[0].source, known.solves[0].places) == ("runs.xlsx, sheet 'Runs'", ("row 5", "row 6"))
    assert "row 7" in known.warnings[0]


def test_one_of_several_sheets_must_be_named():
    path = save_workbook(March=[NAMES, ROWS[0]], April=[NAMES, *ROWS])
    with pytest.raises(rh.InputError, match=r"'March', 'April' all have .*runs\.xlsx#March"):
        read_known(path, PROBLEM)
    assert_plain(read_known("runs.xlsx#April", PROBLEM))
    with pytest.raises(rh.InputError, match="no sheet 'May'"):
        read_known("runs.xlsx#May", PROBLEM)


@pytest.mark.parametrize("result", [None, 0])
def test_formulas_that_were_never_calculated_are_refused(result):
    path = save_workbook(result, Runs=[NAMES, [900, 0.5, 1, "=A2-B2"], [800, 0.5, 1, "=A3-B3"]])
    with pytest.raises(rh.InputError, match="row 2: g = '=A2-B2' is a formula without its result"):
        read_known(path, PROBLEM)


def test_a_workbook_that_cannot_be_read_says_why(monkeypatch):
    data = Path(save_workbook(Runs=[NAMES, *ROWS])).read_bytes()
    with pytest.raises(rh.InputError, match="Cannot read the workbook"):
        read(data[:-30])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(rh.InputError, match="pip install openpyxl"):
        read(data)
