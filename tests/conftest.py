import os
import shutil
from importlib.util import find_spec

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from rarehpc.cluster.private_folder import private_dask_folder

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

SOLVERS = {  # by the marker of the tests that need them
    "dolfinx": ("DOLFINx", find_spec("dolfinx") is not None),
    "calculix": ("CalculiX (ccx)", shutil.which("ccx") is not None),
    "ngspice": ("ngspice", shutil.which("ngspice") is not None),
    "opensees": ("OpenSeesPy", find_spec("openseespy") is not None),
    "simulators": ("Cantera, PYPOWER or WNTR", all(map(find_spec, ["cantera", "pypower", "wntr"]))),
}


def pytest_addoption(parser):
    for marker in SOLVERS:
        parser.addoption(f"--require-{marker}", action="store_true", help="fail the tests that would skip without it")
    parser.addoption("--part", metavar="K/N", help="run the K-th of N parts of the tests, which take about as long")


def pytest_configure(config):
    config.addinivalue_line("markers", "takes(seconds): about how long a test takes, so that --part can share them out")


@pytest.hookimpl(trylast=True)  # after -m and -k
def pytest_collection_modifyitems(config, items):
    if not config.getoption("--part"):
        return

    def seconds(item):
        marker = item.get_closest_marker("takes")
        return marker.args[0] if marker else 20

    wanted, count = map(int, config.getoption("--part").split("/"))
    parts = [[] for _ in range(count)]
    for item in sorted(items, key=seconds, reverse=True):
        min(parts, key=lambda part: sum(map(seconds, part))).append(item)
    items[:] = parts[wanted - 1]


def pytest_runtest_setup(item):
    for marker, (name, is_installed) in SOLVERS.items():
        if item.get_closest_marker(marker) and not is_installed:
            end = pytest.fail if item.config.getoption(f"--require-{marker}") else pytest.skip
            end(f"{name} is not installed")


@pytest.fixture(scope="session", autouse=True)
def folder_for_dask():
    """For the clusters that tests start themselves."""
    with private_dask_folder():
        yield


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working directory."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def own_methods():
    """Those that the test registers are forgotten after it."""
    from rarehpc.estimators.methods import METHODS

    before = dict(METHODS)
    yield
    METHODS.clear()
    METHODS.update(before)
