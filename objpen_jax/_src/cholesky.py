"""Solving with a symmetric matrix that may turn out not to be positive definite."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from objpen_jax._src.arrays import entry, times, transposed_times

# Up to this size, elimination in array operations beats LAPACK, and batches far better.
SMALL = 20


def factorise(matrix: Array) -> Array:
    """A factor for `solve`, which holds NaN unless the matrix is positive definite."""
    size = len(matrix)
    if size > SMALL:
        return lax.linalg.cholesky(matrix, symmetrize_input=False)
    index = jnp.arange(size)

    # The row operations that clear a column also build L⁻¹, in the place of what they cleared.
    def eliminate(pivot: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, pivots = state
        row, here = entry(rows, pivot), index == pivot
        factors = jnp.where(index > pivot, row, 0) * (1 / entry(row, pivot))
        kept = rows * (~here).astype(rows.dtype)[None]
        return kept - factors[:, None] * jnp.where(here, 1, row)[None], jnp.where(here, row, pivots)

    below, pivots = lax.fori_loop(0, size, eliminate, (matrix, jnp.zeros(size, matrix.dtype)))
    return (below + jnp.eye(size, dtype=matrix.dtype)) * lax.rsqrt(pivots)[:, None]


def solve(factor: Array, right: Array) -> Array:
    if len(factor) > SMALL:
        return cho_solve((factor, True), right)
    return transposed_times(factor, times(factor, right))
