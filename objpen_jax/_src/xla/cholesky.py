"""Cholesky's method without LAPACK for a small matrix, which keeps a solve in one kernel.

Without it a batch of HS113 takes 5.4 (5.5) times as long.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from objpen_jax._src.base.arrays import entry
from objpen_jax._src.xla.kernels import times, transposed_times

# Up to this many variables, dense array operations beat a library, and batch far better.
SMALL = 20
# Elimination still ties with LAPACK here, so a small problem has room for a few lifted kinks.
# Outside one kernel, a step of a model written in scalar operations takes three times as long.
MOST_ELIMINATED = 24


class Elimination(NamedTuple):
    """The row operations that turn a small matrix L·D·Lᵀ into D·Lᵀ."""

    rows: Array
    """D·Lᵀ, and beside it the L⁻¹ that the same operations make of the identity."""
    weights: Array
    """The diagonal of D⁻¹, with NaN where a pivot is not positive."""

    @property
    def operations(self) -> Array:
        """L⁻¹."""
        return self.rows[:, len(self.rows) : 2 * len(self.rows)]


Factor = Array | Elimination


def eliminate(matrix: Array, shift: Array) -> Elimination:
    size = len(matrix)
    # Only size + 1 neighbouring columns change in a row. Whole vectors of four cover them.
    index, width = jnp.arange(size), 4 * (size // 4 + 1)

    def reduce_row(pivot: Array, done: Elimination) -> Elimination:
        rows, weights = done
        live = lax.dynamic_slice_in_dim(rows, pivot, width, axis=1, allow_negative_indices=False)
        # The row's own share is in the sum, because XLA vectorises only the sum.
        shares = jnp.where(index == pivot, 1, -entry(rows, pivot, axis=1) * weights)
        row = transposed_times(live, shares)
        head = row[:1] + entry(shift, pivot)
        weight = jnp.where(head > 0, 1 / head, jnp.nan)
        return Elimination(
            lax.dynamic_update_slice(rows, row[None], (pivot, pivot), allow_negative_indices=False),
            lax.dynamic_update_slice(weights, weight, (pivot,), allow_negative_indices=False),
        )

    augmented = jnp.concatenate([matrix, jnp.eye(size, width, dtype=matrix.dtype)], axis=1)
    return lax.fori_loop(0, size, reduce_row, Elimination(augmented, jnp.zeros_like(shift)))


def factorise(matrix: Array, shift: Array) -> Factor:
    """A factor of matrix + diag(shift), which is finite only if that is positive definite."""
    if len(matrix) > MOST_ELIMINATED:
        return lax.linalg.cholesky(matrix + jnp.diag(shift), symmetrize_input=False)
    return eliminate(matrix, shift)


def solve(factor: Factor, right: Array) -> Array:
    if not isinstance(factor, Elimination):
        return cho_solve((factor, True), right)
    return transposed_times(factor.operations, factor.weights * times(factor.operations, right))
