"""The Nyström modes of the plate's field, and their cache on disk."""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import rarehpc as rh
from rarehpc import fem
from rarehpc.fem.disk_cache import cached_array


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    (tmp_path / "tmp").mkdir()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    return tmp_path / "cache"


class Counted:
    def __init__(self):
        self.calls = []

    def __call__(self):
        self.calls.append(None)
        return np.sqrt(np.arange(100_000.0))


def gauss_grid(nodes):
    x, w = np.polynomial.legendre.leggauss(nodes)
    return (np.stack(np.meshgrid(x, x), axis=-1).reshape(-1, 2) + 1) / 2, np.outer(w, w).ravel() / 4


def test_modes_are_the_leading_eigenpairs_of_the_unfolded_problem():
    points, weights = gauss_grid(12)
    kernel = np.exp(-cdist(points, points) / 0.3)
    eigenvalues = np.linalg.eigvalsh(np.sqrt(np.outer(weights, weights)) * kernel)[::-1][:50]
    modes = fem.nystrom_modes(points, 0.3, 50, nodes=12)
    np.testing.assert_allclose(modes * weights @ modes.T, np.diag(eigenvalues), atol=1e-12)
    np.testing.assert_allclose(modes * weights @ kernel, eigenvalues[:, None] * modes, atol=1e-12)


def test_covariance_between_other_points_converges():
    points = np.random.default_rng(1).random((40, 2))
    errors = []
    for terms in (10, 40, 160):
        modes = fem.nystrom_modes(points, 0.3, terms, nodes=30)
        errors.append(np.trace(np.exp(-cdist(points, points) / 0.3) - modes.T @ modes))
    np.testing.assert_allclose(np.divide(errors[:-1], errors[1:]), 2, rtol=0.2)  # as the root of the terms


def test_a_mode_is_the_same_whatever_the_other_points_and_terms():
    points = np.random.default_rng(1).random((6, 2))
    few, many = fem.nystrom_modes(points[:2], 0.3, 15, nodes=12), fem.nystrom_modes(points, 0.3, 60, nodes=12)
    np.testing.assert_allclose(few, many[:15, :2], atol=1e-10)


@pytest.mark.parametrize(("points", "nodes", "fix"), [([[2, 0]], 4, "unit square"), ([[0, 0]], 5, "even number")])
def test_bad_input_names_its_fix(points, nodes, fix):
    with pytest.raises(rh.InputError, match=fix):
        fem.nystrom_modes(points, 0.3, 3, nodes)


def test_one_of_many_workers_computes():
    compute, together = Counted(), Barrier(6)

    def worker(_):
        together.wait()
        return cached_array("shared", compute)

    with ThreadPoolExecutor(6) as pool:
        arrays = list(pool.map(worker, range(6)))
    assert len(compute.calls) == 1
    np.testing.assert_array_equal(arrays, [compute()] * 6)


@pytest.mark.parametrize("damage", [lambda data: data[:1000], lambda data: data[:5000] + b"damaged!" + data[5008:]])
def test_a_damaged_file_is_replaced(cache, damage):
    compute, file = Counted(), cache / "rarehpc/array.npz"
    original = cached_array("array", compute)
    file.write_bytes(damage(file.read_bytes()))
    for _ in range(2):
        np.testing.assert_array_equal(cached_array("array", compute), original)
    assert len(compute.calls) == 2


@pytest.mark.parametrize(("has_temporary_folder", "calls"), [(True, 1), (False, 2)])
def test_a_home_that_cannot_be_written_to(cache, monkeypatch, has_temporary_folder, calls):
    cache.touch()  # a file in the folder's place stops root too
    if not has_temporary_folder:
        monkeypatch.setattr(tempfile, "tempdir", str(cache))
    compute = Counted()
    np.testing.assert_array_equal(cached_array("array", compute), cached_array("array", compute))
    assert len(compute.calls) == calls
