import numpy as np
import pytest
from scipy import stats

import rarehpc as rh
from rarehpc.connectors.output_files import OutputReader

LOG = """\
step 1: residual = 1.0D-01
step 2: residual = 2.5-105
tip (mm): -1.5E+00-2.0E+00
mass: 12.5kg, in all 13.
delay = failed

 displacements (vx,vy) for set TIP and time  0.1000000E+01

  9  1.0E-03 -2.0E-03
 10  3.0E-03-4.0E-03

 stresses (elem, sxx) for set ALL and time  0.1000000E+01

  1  5.0E+08 _shell_01
  2  ******** _shell_02
"""


def read(folder, text, description, encoding="utf-8"):
    (folder / "stdout.txt").write_bytes(text.encode(encoding))
    return OutputReader({"y": description})(folder, {})["y"]


@pytest.mark.parametrize(
    ("description", "expected"),
    [
        ("residual", 2.5e-105),
        ({"pattern": "residual =", "match": "first"}, 0.1),
        ({"pattern": r"^step (\d+): residual = (\S+)$", "match": "all"}, [[1, 0.1], [2, 2.5e-105]]),
        (r"tip \(mm\)", -1.5),
        (r"tip \(mm\):(.*)", [-1.5, -2]),
        ("mass", 12.5),
        ("in all", 13),
        ({"pattern": "settled", "default": np.inf}, np.inf),
        ({"after": "step 2", "pattern": "residual", "match": "first"}, 2.5e-105),
        ({"after": "displacements", "column": -1}, [-2e-3, -4e-3]),
        ({"after": "displacements", "column": [1, 2]}, [[1e-3, -2e-3], [3e-3, -4e-3]]),
        ({"after": "displacements", "column": [1, 2], "row": -1}, [3e-3, -4e-3]),
        ({"after": "stresses", "column": 1, "row": 0}, 5e8),
    ],
)
@pytest.mark.parametrize(("line_end", "encoding"), [("\n", "utf-8"), ("\r\n", "utf-16")])
def test_an_output_is_read_by_pattern_or_column(tmp_path, description, expected, line_end, encoding):
    found = read(tmp_path, LOG.replace("\n", line_end), description, encoding)
    assert np.asarray(found).tolist() == expected


@pytest.mark.parametrize(
    "text",
    [
        "t,v\n0,1.5\n1,2\n",
        '\N{BYTE ORDER MARK}"t";"v"\n0; 1.5;\n\n1; 2;\n',
        "2 bays at rest\n# t v\n0, 1.5\n1, 2",
        "t\tv\n----\n0\t1.5\n\ft\tv\n----\n1\t2\n",
    ],
)
@pytest.mark.parametrize("column", [1, "v"])
def test_tables_as_programs_write_them(tmp_path, text, column):
    assert read(tmp_path, text, {"column": column}).tolist() == [1.5, 2]


@pytest.mark.parametrize(
    ("text", "description", "words"),
    [
        (LOG, "delay", "for y in stdout.txt, 'failed"),
        (LOG, "tip (mm)", "nothing matches.*bracket"),
        (LOG, {"after": "stresses", "column": 1}, "asterisks"),
        (LOG, {"after": "displacements", "column": 3}, "3 columns, so no column 3; they count from 0"),
        (LOG, {"after": "displacements", "column": 1, "row": 2}, "2 rows"),
        (LOG, {"file": "stdout.text", "pattern": "a"}, "Did you mean 'stdout.txt'"),
        ("t v\n0 1\n", {"column": "V"}, "unknown heading 'V'.*Valid: t, v"),
        ("t [s] v\n0 1\n", {"column": "v"}, "3 headings stand over 2 columns"),
        ("y = 1,5", "y", "for decimal points"),
        ("0;1,5", {"column": 1}, "for decimal points"),
        ("0 1\n0,5 1,5", {"column": 1}, "for decimal points"),
        ('0,1\n0,"1,250.5"', {"column": 1}, "not numbers"),
        ("n/a 1 2\n1 3 4", {"column": 1}, "starts with 'n/a'"),
        ("0,1,2\n1,,3", {"column": 1}, "not numbers"),
    ],
)
def test_what_cannot_be_read_is_never_a_number(tmp_path, text, description, words):
    with pytest.raises(rh.ModelError, match=words):
        read(tmp_path, text, description)


@pytest.mark.parametrize(
    ("description", "words"),
    [
        ("v(out", "no regular expression"),
        ({"file": "a"}, "either pattern"),
        ({"colum": 1}, "Did you mean 'column'"),
        ({"pattern": "a", "row": 1}, "match with pattern"),
        (2, "Use a pattern"),
    ],
)
def test_a_wrong_description_is_refused(description, words):
    with pytest.raises(rh.InputError, match=rf"outputs\.y.*{words}"):
        OutputReader({"y": description})


def test_parse_sees_only_the_inputs_that_have_a_place():
    inputs, limits = {"load": stats.norm(2, 1), "cap": stats.norm(9, 1)}, {"g": "cap - y"}
    program = rh.ExternalProgram("echo y = {{load}}", outputs={"y": "y"})
    assert rh.Problem(program, inputs=inputs, limits=limits).evaluate([1, 0]) == 6
    with pytest.raises(rh.InputError, match="outputs y, and the Problem has no limits"):
        rh.estimate(rh.Problem(program, inputs=inputs))
    for parse in lambda _, inputs: {"y": inputs["cap"]}, lambda _, inputs: {"y": inputs.get("cap", 1)}:
        program = rh.ExternalProgram("echo {{load}}", parse=parse, on_error="fail")
        with pytest.raises(rh.InputError, match=r"parse asks for cap, but .* solver: load"):
            rh.estimate(rh.Problem(program, inputs=inputs, limits=limits))
    program = rh.ExternalProgram("echo {{load}}", parse=lambda _, inputs: {"y": inputs.get("no input", 1)})
    assert rh.Problem(program, inputs=inputs, limits=limits).evaluate([1, 0]) == 8
