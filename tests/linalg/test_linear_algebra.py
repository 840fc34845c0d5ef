"""The small factorisations, which are written out, against NumPy's."""

import jax
import numpy as np
import pytest
from support import close

from objpen_jax._src.linalg import cholesky
from objpen_jax._src.linalg.pseudo_inverse import pseudo_inverse


def with_singular_values(random, shape, values):
    left, right = (np.linalg.qr(random.normal(size=(side, len(values))))[0] for side in shape)
    return left * np.asarray(values)[None] @ right.T


@pytest.mark.parametrize("shape", [(1, 4), (5, 5), (3, 9), (20, 20), (900, 6), (24, 22)])
def test_the_pseudo_inverse_at_every_rank(shape):
    random, invert = np.random.default_rng(0), jax.jit(pseudo_inverse)
    for rank in range(min(shape) + 1):
        matrix = with_singular_values(random, shape, np.geomspace(1, 1e-6, rank))
        inverse, basis = invert(matrix, 1e-9)
        expected = np.linalg.pinv(matrix, 1e-9)
        size = max(1, np.abs(expected).max())
        close(inverse / size, expected / size, 1e-8)
        close(basis.T @ basis, expected @ matrix, 1e-8)


@pytest.mark.parametrize("size", [1, 7, 21])
def test_cholesky_solves_a_definite_system_and_flags_any_other(size):
    random = np.random.default_rng(1)
    vectors, right = np.linalg.qr(random.normal(size=(size, size)))[0], random.normal(size=size)
    shift = np.arange(size) / 4
    solve = jax.jit(
        lambda matrix: cholesky.solve(cholesky.factorise(matrix - np.diag(shift), shift), right)
    )
    values = np.geomspace(1, 1e6, size)
    close(solve(vectors * values[None] @ vectors.T), vectors @ (vectors.T @ right / values), 1e-8)
    values[0] = -1e-3
    assert not np.isfinite(solve(vectors * values[None] @ vectors.T)).all()
    assert not np.isfinite(solve(np.zeros((size, size)))).all()
