"""The triangle that stands in for a fit's Jacobian."""

import jax
import numpy as np
import pytest

from objpen_jax._src.linalg.square_root import triangular_root


@pytest.mark.parametrize("size", [4, 25])
def test_the_root_keeps_singular_values_that_the_gram_matrix_loses(size):
    random = np.random.default_rng(0)
    left, right = (np.linalg.qr(random.normal(size=(rows, size)))[0] for rows in (60, size))
    values = np.logspace(0, -11, size)
    root = np.asarray(jax.jit(triangular_root)(left * values @ right))
    assert root.shape == (size, size)
    np.testing.assert_allclose(np.linalg.svd(root, compute_uv=False), values, rtol=1e-3)


def test_columns_that_vanish_or_repeat_leave_the_gram_matrix_right():
    first, second = np.random.default_rng(1).normal(size=(2, 30))
    matrix = np.stack([0 * first, first, first, second], axis=1)
    root = np.asarray(jax.jit(triangular_root)(matrix))
    np.testing.assert_allclose(root.T @ root, matrix.T @ matrix, atol=1e-12)
