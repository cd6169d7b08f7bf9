import csv
import io

import pytest

import rarehpc as rh
from support import command, write


def test_no_name_in_the_csv_is_a_formula_and_the_table_still_reads_back(folder, capfd):
    normal = rh.distribution("normal", mean=-10, std=1)
    problem = rh.Problem(lambda x: -8 - x[:, 0], inputs={"=2+2": normal, "@a": normal, "b": normal})
    rh.estimate(problem, "form", store="out.zarr")
    text = command(capfd, "solves", "out.zarr", "--csv")[1]
    header, *rows = csv.reader(io.StringIO(text))
    assert header[3:6] == ["'=2+2", "'@a", "b"]
    assert [float(row[3]) for row in rows] == rh.open_solves("out.zarr")["=2+2"].tolist()
    result = rh.estimate(problem, known=write("solves.csv", text), max_calls=60, seed=1)
    assert result.probability == pytest.approx(0.02275, rel=4 * result.cov + 0.05)
