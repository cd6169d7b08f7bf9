import os

import pytest

import rarehpc as rh
from rarehpc.model.loading import origin_of
from support import write

pytestmark = pytest.mark.usefixtures("folder")

USES_HELPER = """
    import rarehpc as rh
    from capacity_helper import CAPACITY

    problem = rh.Problem(lambda u: CAPACITY - u[:, 0], dim=1)
"""
WITH_OPTIONS = """
    from typing import Annotated, Literal
    from pydantic import Field
    import rarehpc as rh

    def problem(cells: Annotated[int, Field(ge=2)] = 4, scheme: Literal["upwind", "central"] = "upwind", copy=0):
        return rh.Problem(lambda u: len(range(cells)) + len(scheme) + copy + u[:, 0], dim=1)
"""


def at_origin(problem):
    return problem.evaluate([0.0] * problem.dim)[0]


def test_a_builtin_name_in_any_spelling():
    assert rh.load_problem(" Diffusion_1D", finest_level=1).dim == 20
    with pytest.raises(rh.InputError, match="Did you mean 'flow-cell'"):
        rh.load_problem("flowcell")


def test_options_are_converted_and_checked_by_their_annotations():
    path = write("mon modèle.py", WITH_OPTIONS)
    assert at_origin(rh.load_problem(path, cells=1e1, scheme="Central", copy=100)) == 117
    with pytest.raises(rh.InputError, match="whole number >= 2"):
        rh.load_problem(path, cells=1)
    with pytest.raises(rh.InputError, match="Did you mean 'cells'"):
        rh.load_problem(path, cell=3)


def test_files_in_two_folders_each_get_their_own_helper():
    for capacity in 3, 4:
        write(f"{capacity}/capacity_helper.py", f"CAPACITY = {capacity}")
        write(f"{capacity}/model.py", USES_HELPER)
    assert [at_origin(rh.load_problem(f"{capacity}/model.py")) for capacity in (3, 4, 3)] == [3, 4, 3]


def test_an_edit_to_a_helpers_helper_is_seen_even_within_the_same_second(monkeypatch):
    monkeypatch.setattr("sys.dont_write_bytecode", False)
    write("model.py", USES_HELPER)
    write("capacity_helper.py", "from material_helper.steel import CAPACITY")
    saved = write("material_helper/steel.py", "CAPACITY = 3").stat()
    before = rh.load_problem("model.py")
    os.utime(write("material_helper/steel.py", "CAPACITY = 4"), ns=(saved.st_atime_ns, saved.st_mtime_ns))
    after = rh.load_problem("model.py")
    assert (at_origin(before), at_origin(after)) == (3, 4)
    assert origin_of(before).recipe.digest != origin_of(after).recipe.digest


def test_a_byte_order_mark_and_windows_line_ends_change_nothing():
    path = write("model.py", WITH_OPTIONS)
    text, digest = path.read_bytes(), origin_of(rh.load_problem(path)).recipe.digest
    path.write_bytes(text.replace(b"\n", b"\r\n"))
    assert origin_of(rh.load_problem(path)).recipe.digest == digest
    path.write_bytes(b"\xef\xbb\xbf" + text)
    assert at_origin(rh.load_problem(path)) == 10


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "Cannot read the problem file"),
        ("x = (", "SyntaxError"),
        ("\nimport a_missing_module", r"a_missing_module.*model\.py, line 2"),
        ("raise SystemExit", "does not run"),
        ("x = 1", "must define `problem`"),
        ("def problem(): pass", "must return a rarehpc.Problem"),
        ("def problem(cells: int): pass", "cells is missing"),
        ("import rarehpc as rh\nproblem = rh.Problem(abs, dim=1, files='mesh.xdmf')", "Cannot read mesh.xdmf"),
    ],
)
def test_a_bad_file_is_explained(text, message):
    if text is not None:
        write("model.py", text)
    with pytest.raises(rh.InputError, match=message):
        rh.load_problem("model.py")
