"""Factorisations of a user's small matrices, in plain arithmetic.

A call of LAPACK costs far more than a small matrix does, and ends the single kernel. These are the
algorithms of Golub and Van Loan (2013), Sections 3.1, 3.4 and 4.2, on the last two axes.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

# Each column is written out, so a larger matrix would take long to compile.
_LARGEST = 8


def replacement(equation: Any) -> Callable[..., list[Array]] | None:
    """A function of the equation's operands that computes its outputs, if there is one."""
    name = equation.primitive.name
    if name not in ("cholesky", "lu", "triangular_solve"):
        return None
    kind = equation.invars[0].aval
    if kind.dtype.kind != "f" or not 0 < kind.shape[-1] == kind.shape[-2] <= _LARGEST:
        return None
    if name == "triangular_solve":
        return lambda matrix, right: [_triangular_solve(matrix, right, **equation.params)]
    return _lu if name == "lu" else lambda matrix: [_cholesky(matrix)]


def _lu(matrix: Array) -> list[Array]:
    """With partial pivoting: both factors in one matrix, the pivots, and the order of the rows."""
    size, pivots = matrix.shape[-1], []
    order = rows = lax.broadcasted_iota(jnp.int32, (*matrix.shape[:-1], 1), matrix.ndim - 2)
    columns = lax.broadcasted_iota(jnp.int32, matrix.shape, matrix.ndim - 1)
    for step in range(size - 1):
        own = slice(step, step + 1)
        sizes = jnp.abs(lax.stop_gradient(matrix[..., step:, own]))
        pivots.append(step + jnp.argmax(sizes, axis=-2, keepdims=True).astype(jnp.int32))
        matrix, order = (_swapped(each, rows, step, pivots[-1]) for each in (matrix, order))
        row, head = matrix[..., own, :], matrix[..., own, own]
        shares = matrix[..., own] / jnp.where(head == 0, 1, head)
        reduced = jnp.where(columns == step, shares, matrix - shares * row)
        matrix = jnp.where((rows > step) & (columns >= step), reduced, matrix)
    return [matrix, jnp.concatenate([*pivots, rows[..., -1:, :]], -2)[..., 0], order[..., 0]]


def _swapped(array: Array, rows: Array, first: int, second: Array) -> Array:
    other = jnp.sum(jnp.where(rows == second, array, 0), -2, array.dtype, keepdims=True)
    array = jnp.where(rows == second, array[..., first : first + 1, :], array)
    return jnp.where(rows == first, other, array)


def _padded(row: Array, zeros: int) -> Array:
    return jnp.pad(row, [(0, 0)] * (row.ndim - 1) + [(zeros, 0)])


def _substitute(matrix: Array, right: Array, lower: bool, unit_diagonal: bool = False) -> Array:
    if not lower:
        flipped = jnp.flip(matrix, (-2, -1)), jnp.flip(right, -2)
        return jnp.flip(_substitute(*flipped, True, unit_diagonal), -2)
    found = []
    for _ in range(matrix.shape[-1]):
        found.append(right[..., :1, :] / (1 if unit_diagonal else matrix[..., :1, :1]))
        matrix, right = matrix[..., 1:, 1:], right[..., 1:, :] - matrix[..., 1:, :1] * found[-1]
    return jnp.concatenate(found, axis=-2)


def _triangular_solve(
    matrix: Array,
    right: Array,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> Array:
    if transpose_a == left_side:
        matrix, lower = matrix.mT, not lower
    found = _substitute(matrix, right if left_side else right.mT, lower, unit_diagonal)
    return found if left_side else found.mT


def _cholesky(matrix: Array) -> Array:
    """All of it is NaN unless the matrix is definite, as JAX's is."""
    columns = []
    for column in range(matrix.shape[-1]):
        first = matrix[..., :1] / jnp.sqrt(matrix[..., :1, :1])
        matrix = matrix[..., 1:, 1:] - first[..., 1:, :] * first[..., 1:, :].mT
        columns.append(_padded(first.mT, column))
    factor = jnp.concatenate(columns, axis=-2).mT
    return jnp.where(jnp.isnan(factor[..., -1:, -1:]), jnp.nan, factor)
