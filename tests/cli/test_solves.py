import csv
import io

import rarehpc as rh
from support import command


def test_no_name_in_the_csv_is_a_formula_and_numbers_keep_their_sign(folder, capfd):
    normal = rh.distribution("normal", mean=-10, std=1)
    problem = rh.Problem(lambda x: -8 - x[:, 0], inputs={"=2+2": normal, "@a": normal, "b": normal})
    rh.estimate(problem, "form", store="out.zarr")
    header, *rows = csv.reader(io.StringIO(command(capfd, "solves", "out.zarr", "--csv")[1]))
    assert header[3:6] == ["'=2+2", "'@a", "b"]
    assert [float(row[3]) for row in rows] == rh.open_solves("out.zarr")["=2+2"].tolist()
