import math

import pytest

import rarehpc as rh


@pytest.mark.parametrize(
    ("text", "numbers"),
    [
        ("1.234-105", [1.234e-105]),
        (" -.1234+105\n", [-0.1234e105]),
        ("1.0E+00-2.0E+00", [1, -2]),
        ("1.5-105-2.5-105-3.0D-01", [1.5e-105, -2.5e-105, -0.3]),
        ("1.234-105.500", [1.234, -105.5]),
        ("1.5D+03 2.5q-1 7 1d2", [1500, 0.25, 7, 100]),
        ("1.5, 2.5,\r\n 3", [1.5, 2.5, 3]),
        ("+Infinity -Inf", [math.inf, -math.inf]),
    ],
)
def test_fortrans_spellings_are_read(text, numbers):
    assert rh.ExternalProgram.read_numbers(text) == numbers


@pytest.mark.parametrize("text", ["", "1,5", "2024-01-02", "1.0-5", "1.0E+002.0E+00", "1.2.3", "1.0 done"])
def test_what_is_ambiguous_is_refused(text):
    with pytest.raises(rh.ModelError, match="not numbers alone"):
        rh.ExternalProgram.read_numbers(text)


def test_asterisks_are_explained():
    with pytest.raises(rh.ModelError, match="too wide"):
        rh.ExternalProgram.read_numbers("1.0 ********")
