import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rarehpc as rh
from rarehpc.connectors.templates import fill, named_places

FINITE = st.floats(allow_nan=False, allow_infinity=False)


@pytest.mark.parametrize(
    ("place", "value", "text"),
    [
        ("{{a}}", 10.0, "10.0"),
        ("{{a}}", 0.1 + 0.2, "0.30000000000000004"),
        ("{{a}}", 5.203025149697317e-05, "5.203025149697317e-5"),
        ("{{a}}", -5.203025149697317e-05, "-5.20302514969732e-5"),
        ("{{a}}", 1e-5, "1.0e-5"),
        ("{{a:8}}", 1 / 3, "0.333333"),
        ("{{a:8}}", -2.10123e11, "-2.1e+11"),
        ("{{a:<8}}|", 2.5, "2.5     |"),
        ("{{ a :12.5e }}", -2.5, "-2.50000e+00"),
    ],
)
def test_a_number_gets_the_digits_that_fit(place, value, text):
    assert fill(place, {"a": value}) == text


@settings(max_examples=100)
@given(FINITE)
def test_any_number_fits_twenty_characters_and_keeps_thirteen_digits(value):
    text = fill("{{a}}", {"a": value})
    assert len(text) <= 20 and "." in text
    assert float(text) == pytest.approx(value, rel=5e-12 if abs(value) > 1e308 else 5e-13, abs=0)
    if len(repr(value)) <= 20 and "." in repr(value):
        assert text == repr(value)


def test_a_format_that_can_never_fit_is_refused_at_once():
    with pytest.raises(rh.InputError, match=r"deck: .*overflows the width of 8"):
        named_places("{{a:8.5e}}", ["a"], "deck")


@pytest.mark.parametrize(("style", "value"), [("11.5e", -1.0), ("6.2f", 1234.5), ("3d", 1000.0), ("5", -1.234e-20)])
def test_a_value_that_overflows_its_width_is_an_error(style, value):
    assert named_places(f"{{{{a:{style}}}}}", ["a"], "deck") == ["a"]
    with pytest.raises(rh.InputError, match="overflows the width"):
        fill(f"{{{{a:{style}}}}}", {"a": value})


PIECES = st.sampled_from([*"{}: .,_<>=^+-#zdefgnsc%a\n\0\N{ARABIC-INDIC DIGIT THREE}019", "{{", "}}", "99999999999"])


@settings(max_examples=150)
@given(st.lists(PIECES, max_size=6).map("".join), st.text("{}a: ", max_size=5), st.floats())
def test_any_template_gives_a_text_or_an_input_error(style, around, value):
    for text in f"{around}{{{{a:{style}}}}}", f"{{{{{style}}}}}{around}":
        with contextlib.suppress(rh.InputError):
            named_places(text, ["a"], "deck")
            assert len(fill(text, {"a": value})) < 2000
