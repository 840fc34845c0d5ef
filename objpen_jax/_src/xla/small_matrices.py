"""Factorisations of a user's small matrices, in plain arithmetic.

A call of LAPACK costs far more than a small matrix does, and ends the single kernel. These are the
algorithms of Golub and Van Loan (2013), Sections 3.1, 3.4 and 4.2, on the last two axes.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from objpen_jax._src.base.jaxprs import calls_jax, name_of

# Each column is written out, so a larger matrix would take long to compile.
_LARGEST = 8


def replacement(equation: Any) -> Callable[..., Array] | None:
    """A function of the equation's operands that computes the same, if there is one."""
    name, kinds = equation.primitive.name, [atom.aval for atom in equation.invars]
    is_solve = name == "jit" and calls_jax(equation) and name_of(equation) == "solve"
    if not (is_solve and len(kinds) == 2) and name not in ("cholesky", "triangular_solve"):
        return None
    is_real = all(kind.dtype == kinds[0].dtype for kind in kinds) and kinds[0].dtype.kind == "f"
    if not is_real or not 0 < kinds[0].shape[-1] <= _LARGEST:
        return None
    if name == "triangular_solve":
        return lambda matrix, right: _triangular_solve(matrix, right, **equation.params)
    return _solve if is_solve else _cholesky


def _solve(matrix: Array, right: Array) -> Array:
    """`jnp.linalg.solve`, by Gaussian elimination with partial pivoting."""
    if right.ndim == 1:
        return _solve(matrix, right[:, None])[..., 0]
    leading, size = np.broadcast_shapes(matrix.shape[:-2], right.shape[:-2]), matrix.shape[-1]
    # The matrix and the right sides stay apart, so that a constant one is eliminated only once.
    matrix, right = (jnp.broadcast_to(each, leading + each.shape[-2:]) for each in (matrix, right))
    rows, sides = [], []
    for column in range(size - 1):
        sizes = jnp.abs(lax.stop_gradient(matrix[..., :1]))
        places = lax.broadcasted_iota(jnp.int32, sizes.shape, sizes.ndim - 2)
        is_pivot = places == jnp.argmax(sizes, axis=-2, keepdims=True).astype(jnp.int32)
        (row, matrix), (side, right) = _swapped(matrix, is_pivot), _swapped(right, is_pivot)
        shares = matrix[..., :1] / row[..., :1]
        matrix, right = matrix[..., 1:] - shares * row[..., 1:], right - shares * side
        rows.append(_padded(row, column))
        sides.append(side)
    upper = jnp.concatenate([*rows, _padded(matrix, size - 1)], axis=-2)
    return _substitute(upper, jnp.concatenate([*sides, right], axis=-2), lower=False)


def _swapped(rows: Array, is_pivot: Array) -> tuple[Array, Array]:
    """The pivot's row; and the others, with the first in its place."""
    pivot = jnp.sum(jnp.where(is_pivot, rows, 0), axis=-2, keepdims=True)
    return pivot, jnp.where(is_pivot[..., 1:, :], rows[..., :1, :], rows[..., 1:, :])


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
