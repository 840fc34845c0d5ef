"""Solving with a symmetric matrix that may turn out not to be positive definite."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from objpen_jax._src.arrays import entry, times, transposed_times

# Up to this size, elimination in array operations beats LAPACK, and batches far better.
SMALL = 20


def factorise(matrix: Array, shift: Array) -> Array:
    """A factor of matrix + diag(shift), which is finite only if that is positive definite."""
    size = len(matrix)
    if size > SMALL:
        return lax.linalg.cholesky(matrix + jnp.diag(shift), symmetrize_input=False)
    # Only size + 1 neighbouring columns change in a row. Whole vectors of four cover them.
    index, width = jnp.arange(size), 4 * (size // 4 + 1)

    def eliminate(pivot: Array, rows: Array) -> Array:
        live = lax.dynamic_slice_in_dim(rows, pivot, width, axis=1, allow_negative_indices=False)
        row = entry(live, pivot) - transposed_times(live, jnp.where(index < pivot, live[:, 0], 0))
        row *= lax.rsqrt(row[0] + entry(shift, pivot))
        return lax.dynamic_update_slice(
            rows, row[None], (pivot, pivot), allow_negative_indices=False
        )

    # Row operations that turn the matrix into Lᵀ turn the identity beside it into L⁻¹.
    augmented = jnp.concatenate([matrix, jnp.eye(size, width, dtype=matrix.dtype)], axis=1)
    return lax.fori_loop(0, size, eliminate, augmented)[:, size : 2 * size]


def solve(factor: Array, right: Array) -> Array:
    if len(factor) > SMALL:
        return cho_solve((factor, True), right)
    return transposed_times(factor, times(factor, right))
