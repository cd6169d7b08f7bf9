import os
from importlib.util import find_spec

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

# Small matrices gain nothing from threads, and workers need the other cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
threadpool_limits(1)  # for a BLAS that a plugin has loaded already

settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=50,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--require-dolfinx", action="store_true", help="fail the tests that would be skipped without it")


def pytest_runtest_setup(item):
    if item.get_closest_marker("dolfinx") and find_spec("dolfinx") is None:
        (pytest.fail if item.config.getoption("--require-dolfinx") else pytest.skip)("DOLFINx is not installed")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working directory."""
    monkeypatch.chdir(tmp_path)
    return tmp_path
