"""Solving with a symmetric matrix that may turn out not to be positive definite."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from objpen_jax._src.arrays import times, transposed_times

# Up to this size, elimination in array operations beats LAPACK, and batches far better.
_SMALL = 20


def factorise(matrix: Array) -> Array:
    """A factor for `solve`, which holds NaN unless the matrix is positive definite."""
    size = len(matrix)
    if size > _SMALL:
        return lax.linalg.cholesky(matrix, symmetrize_input=False)
    index = jnp.arange(size)

    def eliminate(pivot: Array, rows: Array) -> Array:
        row = rows[pivot]
        row = row * lax.rsqrt(row[pivot])
        factors = jnp.where(index > pivot, row[:size], 0)
        return jnp.where((index == pivot)[:, None], row[None], rows - factors[:, None] * row[None])

    # Row operations that turn the matrix into Lᵀ turn the identity beside it into L⁻¹.
    augmented = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    return lax.fori_loop(0, size, eliminate, augmented)[:, size:]


def solve(factor: Array, right: Array) -> Array:
    if len(factor) > _SMALL:
        return cho_solve((factor, True), right)
    return transposed_times(factor, times(factor, right))
