import subprocess

import pytest

import rarehpc as rh
from support import COMMAND


@pytest.mark.parametrize(
    ("method", "dim", "options", "message"),
    [
        ("form", 10**7, {}, "dim = 10,000,000"),
        ("form", 10**6, {}, "dim = 1,000,000"),
        ("sorm", 10**6, {}, "dim = 1,000,000"),
        ("auto", 100, {"samples": 10**12}, "samples = 1,000,000,000,000"),
    ],
)
def test_what_is_too_large_is_refused_by_name(method, dim, options, message):
    with pytest.raises(rh.InputError, match=message):
        rh.estimate(rh.Problem(lambda u: 3 - u[:, 0], dim=dim), method, **options)


@pytest.mark.slow
def test_a_cap_on_memory_counts():
    arguments = ["estimate", "linear", "--method", "sus", "--set", "samples=3e6"]
    capped = ["/bin/sh", "-c", 'ulimit -v 4000000; exec "$@"', "sh", *COMMAND, *arguments]
    ended = subprocess.run(capped, capture_output=True, text=True, timeout=120)
    assert ended.returncode == 2 and "samples = 3,000,000" in ended.stderr and "Traceback" not in ended.stderr
