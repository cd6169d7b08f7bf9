import numpy as np
import pytest

from rarehpc.sampling.low_rank import leading_directions


def with_singular_values(values, rows, columns):
    rng = np.random.default_rng(1)
    left, right = (np.linalg.qr(rng.standard_normal((size, len(values)))).Q for size in (rows, columns))
    return left * values @ right.T


@pytest.mark.parametrize("shape", [(300, 400), (400, 300), (10, 400)])
@pytest.mark.parametrize("values", [[5.0], [3, 2], [1e9, 1], 0.3 ** np.arange(10), 0.8 ** np.arange(60), np.ones(200)])
def test_the_rank_is_the_least_that_meets_the_tolerance(shape, values):
    values = np.array(values[: min(shape)])
    matrix = with_singular_values(values, *shape)
    basis = leading_directions(matrix, 0.02)
    assert len(basis) == np.sum(np.cumsum(values[::-1] ** 2) > 0.02)
    assert basis @ basis.T == pytest.approx(np.eye(len(basis)), abs=1e-12)
    assert np.sum((matrix - matrix @ basis.T @ basis) ** 2) <= 0.02


def test_a_direction_that_one_row_alone_has_is_found():
    matrix = np.zeros((200, 200))
    matrix[:, 0], matrix[77, 150] = 1, 1
    assert np.sum(leading_directions(matrix, 0.02)[:, [0, 150]] ** 2) == pytest.approx(2)


def test_a_small_matrix_keeps_one_direction_and_zeros_none():
    assert len(leading_directions(np.full((50, 50), 1e-9), 0.02)) == 1
    assert leading_directions(np.zeros((50, 50)), 0.02).shape == (0, 50)
