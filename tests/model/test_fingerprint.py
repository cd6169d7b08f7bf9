"""What counts as an edit of a solver's code."""

import textwrap

import pytest

from rarehpc.model.fingerprint import fingerprint

SCRIPT = '''
    import dataclasses, functools, re
    import numpy as np
    import pandas as pd
    from scipy import stats
    from scipy.interpolate import CubicSpline

    E, ALLOWED = 210.0, 0.02
    SECTION = {"b": 0.3}
    MOTION = np.linspace(0, 1, 50)
    SOILS = pd.DataFrame({"phi": [30.0]})
    PEAK = re.compile("peak (.*)")
    CURVE = CubicSpline([0, 1, 2], [0, 1, 4])
    SETTINGS = {"steps": 10}
    INPUTS = {"load": stats.norm(5, 1), "h": 0.5}
    calls, log, cache = 0, [], {}

    @functools.cache
    def stiffness(h):
        return E * h**3 / 12

    @dataclasses.dataclass(slots=True)
    class Mesh:
        cells: int
        solves: int = 0

        def size(self):
            self.solves += 1
            return 1 / self.cells

    def make(damping, mesh):
        def solver(load, h):
            """Tip deflection."""
            global calls
            calls += 1
            log.append(load)
            SETTINGS["load"] = load
            if h not in cache:
                cache[h] = stiffness(h) * SECTION["b"]
            tip = load / cache[h] * MOTION.max() * SOILS.phi[0] * damping * mesh.size() * SETTINGS["steps"]
            return {"tip": tip * CURVE(1.5), "found": bool(PEAK.match("x")), "count": len(INPUTS)}

        return solver

    solver = make(0.05, Mesh(20))
    limit = lambda tip: ALLOWED - tip
'''


def solver_of(old="", new=""):
    assert old in SCRIPT
    names = {"__name__": __name__}
    exec(textwrap.dedent(SCRIPT.replace(old, new)), names)
    return names["solver"]


def changed(before, after):
    return {name for name in before.parts | after.parts if before.parts.get(name) != after.parts.get(name)}


@pytest.mark.parametrize(
    ("old", "new", "parts"),
    [
        ("210.0", "200.0", {"E"}),
        ("/ 12", "/ 3", {"stiffness"}),
        ("0.3}", "0.4}", {"SECTION"}),
        ("1, 50", "2, 50", {"MOTION"}),
        ("30.0", "31.0", {"SOILS"}),
        ("peak (", "max (", {"PEAK"}),
        ("make(0.05", "make(0.02", {"damping"}),
        ("Mesh(20)", "Mesh(40)", {"cells"}),
        ("1 / self.cells", "2 / self.cells", {"size"}),
        ("solver(load, h)", "solver(h, load)", {"it"}),
        ("0.02", "0.03", set()),
        ("ALLOWED - tip", "2 * ALLOWED - tip", set()),
        ('"""Tip deflection."""', "# a remark\n", set()),
        ("    E, ALLOWED", "\n\n    unused = 1\n    E, ALLOWED", set()),
    ],
)
def test_only_what_the_solver_reaches_counts(old, new, parts):
    before, after = (fingerprint({"it": solver}) for solver in (solver_of(), solver_of(old, new)))
    assert changed(before, after) == parts
    assert before.state == after.state


@pytest.mark.parametrize(("old", "new"), [('"steps": 10', '"steps": 20'), ("1, 4]", "1, 5]"), ("(5, 1)", "(5, 2)")])
def test_what_the_code_or_a_library_may_change_is_state(old, new):
    before, after = (fingerprint({"it": solver}) for solver in (solver_of(), solver_of(old, new)))
    assert not changed(before, after)
    assert before.state != after.state


def test_solving_is_no_edit():
    solver = solver_of()
    before = fingerprint({"it": solver})
    solver(1.0, 0.5)
    assert not changed(before, fingerprint({"it": solver}))


SECTIONS = "THIN, THICK = {'h': 1}, {'h': 2}\n"
DECK = "class Deck:\n    def write(self, x):\n        print(2 * x)\n"
PLATE = "from typing import NamedTuple\nclass Plate(NamedTuple):\n    b: float\n    area = lambda self: 2 * self.b\n"


def short_solver(text):
    names = {"__name__": __name__}
    exec(text, names)
    return names["solver"]


@pytest.mark.parametrize(
    ("text", "old", "new"),
    [
        (SECTIONS + "STOREYS = [THICK, THICK, THIN]\nsolver = lambda x: STOREYS", "K, THICK,", "K, THIN,"),
        (SECTIONS + "ROOF = THIN\nsolver = lambda x: (THIN, THICK, ROOF)", "= THIN", "= THICK"),
        ("BAYS = [[1, 2], 3]\nsolver = lambda x: BAYS", "2], 3]", "2, 3]]"),
        (DECK + "deck = Deck()\nsolver = lambda x: deck.write(x)", "2 * x", "3 * x"),
        (PLATE + "plate = Plate(1)\nsolver = lambda x: plate.area()", "2 * self", "3 * self"),
        ("import collections\nSPANS = collections.deque([4, 5])\nsolver = lambda x: SPANS", "5", "6"),
        ("modulus = {'steel': 210}.get\nsolver = lambda x: modulus('steel')", "210", "200"),
    ],
)
def test_an_edit_shows_however_the_solver_reaches_it(text, old, new):
    before, again, after = (fingerprint({"it": short_solver(one)}) for one in (text, text, text.replace(old, new)))
    assert before.digest == again.digest and changed(before, after)


def test_a_cache_of_the_users_objects_is_no_edit():
    text = "cache = {}\ndef solver(x):\n    if x not in cache:\n        cache[x] = Deck()\n    return cache[x]"
    solver = short_solver(DECK + text)
    before = fingerprint({"it": solver})
    solver(1.0)
    assert not changed(before, fingerprint({"it": solver}))
