import contextlib
import math

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

import rarehpc as rh

INPUTS = {"x": stats.norm(2, 1), "y": 3, "yield": 5, "\N{MICRO SIGN}": 7, "E": 11, "max": 13, "débit": 17}


def value(text):
    return rh.Problem(rh.Formula(text), inputs=INPUTS).evaluate(np.zeros((2, 1)))[1]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 - x - y / x * 4", -7),
        ("1 + y * x^2", 13),
        ("-x^2 + 2**-1", -3.5),
        ("x^y^2", 512),
        ("1e3 * x - 1.e1 + .5E1", 1995),
        ("4", 4),
        ("yield * \N{MICRO SIGN} + E - e", 46 - math.e),
        ("de\N{COMBINING ACUTE ACCENT}bit", 17),
        ("max(x, y, max) + MIN(x, y)", 15),
        ("sqrt(abs(-8 * x)) + ln(exp(y)) + log10(100) + atan2(1, 1) * 4 / pi", 10),
        ("10 if x < y else 20", 10),
        ("sqrt(-x) if x >= y else 20", 20),
        ("x  # a comment\n  - y", -1),
        ("y \N{MINUS SIGN} 2 \N{MULTIPLICATION SIGN} x\N{SUPERSCRIPT TWO}", -5),
        ("9^9^9^9", math.inf),
        pytest.param(" + ".join(["x"] * 500), 1000, id="a long sum"),
    ],
)
def test_the_value_of_a_formula(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize("text", ["sqrt(-x)", "(-x)^0.5", "1 if sqrt(-x) < 1 else 2", "min(1, log(-x))"])
def test_an_undefined_value_shows_the_inputs(text):
    with pytest.raises(rh.ModelError, match="NaN at x = 2"):
        value(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x - yeild", "Did you mean 'yield'"),
        ("x - X", "unknown name 'X'. Did you mean 'x'"),
        ("sqr(x)", "Did you mean 'sqrt'"),
        ("x (y + 1)", r"needs its \*"),
        ("2 x", r"\* for each product"),
        ("g = x - y", "no `=`"),
        ("", "Cannot read"),
        ("x - y <= 0", "'x - y <= 0' is not allowed.*margin"),
        ("1,5 * x", "with a point"),
        ("np.sqrt(x)", "name alone"),
        ("sqrt(x, y)", "Give it 1"),
        ("1 if x else 2", "compare two values"),
        ("x % 2", "not allowed"),
        ("x.real", "not allowed"),
        ("x[0]", "not allowed"),
        ("'text'", "not allowed"),
        ("True", "not allowed"),
        ("2j", "not allowed"),
        ("(lambda: 1)()", "not allowed"),
        ("_input_99", "unknown name"),
        pytest.param("abs(" * 101 + "x" + ")" * 101, "more than 100 deep", id="deep"),
        pytest.param("(" * 5000 + "x" + ")" * 5000, "formula", id="brackets"),
        pytest.param("-" * 15_000 + "x", "formula", id="signs"),
        pytest.param("x+" * 10_000 + "x", "limit is 20,000", id="long"),
    ],
)
def test_what_a_formula_cannot_hold_is_refused_before_any_work(text, message):
    with pytest.raises(rh.InputError, match=message):
        rh.Problem(rh.Formula(text), inputs=INPUTS)


def test_a_formula_cannot_call_python(folder):
    with pytest.raises(rh.InputError, match="unknown function 'open'"):
        value("open(1) + x")
    with pytest.raises(rh.InputError):
        value("open('made', 'w').close()")
    assert not list(folder.iterdir())


def test_a_formula_of_standard_normal_variables():
    assert rh.Problem(rh.Formula("u1 - 2 * u0"), dim=2, vectorized=False).evaluate([[1, 5]]).tolist() == [3]


WORDS = [
    *"xye()[]{},.:;+-*/^<>=!~%@#'\"\\ \n\0_0179j",
    "**",
    " if ",
    " else ",
    "min(",
    "atan2(",
    "1e999",
    "lambda ",
    "not ",
]


@settings(max_examples=150)
@given(st.lists(st.sampled_from([*WORDS, "_input_9", "yield", "\N{SUPERSCRIPT TWO}", "\ud800", "f'{x}'"]), max_size=12))
@example(["x\N{FULLWIDTH LOW LINE}input_7,"])
@example(["0x", "9" * 5000])
def test_any_text_gives_a_value_or_an_input_error(words):
    with contextlib.suppress(rh.InputError):
        assert rh.Formula("".join(words)).connect({"x": 0, "y": 1, "yield": 2})(np.ones((2, 3))).shape == (2,)
