"""Factorisations of a user's small matrices, in plain arithmetic.

A call of LAPACK costs far more than a small matrix does, and ends the single kernel. These are the
algorithms of Golub and Van Loan (2013), Sections 3.1, 3.4 and 4.2, on the last two axes.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

# Beyond this order, LAPACK gains more than a kernel saves.
_LARGEST = 8
# Up to this order each column is written out, and JAX differentiates the arithmetic. XLA would copy
# a longer chain of columns into each of its readers, for minutes.
_WRITTEN_OUT = 3
_OF_LAPACK = "cholesky", "lu", "triangular_solve"


def replacement(equation: Any, largest: int = _LARGEST) -> Callable[..., list[Array]] | None:
    """A function of the equation's operands that computes its outputs, if there is one."""
    name, parameters = equation.primitive.name, equation.params
    if name == "custom_linear_solve":
        solve = jaxpr_as_fun(parameters["jaxprs"].solve)
        return lambda *operands: solve(*of_solve(equation, operands))
    if name == "sort":
        kind, axis = equation.invars[0].aval, parameters["dimension"]
        is_whole = all(atom.aval.dtype.kind == "i" for atom in equation.invars)
        fits = is_whole and parameters["num_keys"] == 1 and kind.shape[axis] <= largest
        return functools.partial(_sort, axis) if fits else None
    if name not in _OF_LAPACK:
        return None
    kind = equation.invars[0].aval
    if kind.dtype.kind != "f" or not 0 < kind.shape[-1] == kind.shape[-2] <= largest:
        return None
    if name == "triangular_solve":
        return lambda matrix, right: [_triangular_solve(matrix, right, **parameters)]
    return _lu if name == "lu" else lambda matrix: [_cholesky(matrix)]


def written_out(equation: Any) -> Callable[..., list[Array]] | None:
    """The same for a factorisation or a substitution that is still to be differentiated."""
    is_own = equation.primitive.name in _OF_LAPACK
    return replacement(equation, _WRITTEN_OUT) if is_own else None


def of_solve(equation: Any, operands: Any) -> list[Any]:
    """Those of a `custom_linear_solve` that its solver reads."""
    counts = equation.params["const_lengths"]
    first = counts.matvec + counts.vecmat
    return [*operands[first : first + counts.solve], *operands[sum(counts) :]]


def _for_each(count: int, step: Callable[[Any, Any], Any], state: Any) -> Any:
    if count > _WRITTEN_OUT:
        return lax.fori_loop(0, count, step, state)
    return functools.reduce(lambda state, number: step(number, state), range(count), state)


def _line(array: Array, number: Any, axis: int) -> Array:
    """A row or a column, which keeps its axis."""
    if isinstance(number, int):
        return lax.index_in_dim(array, number, array.ndim + axis)
    return lax.dynamic_index_in_dim(array, number, array.ndim + axis, allow_negative_indices=False)


def _places(matrix: Array) -> tuple[Array, Array]:
    """The numbers of the rows, as a column; and those of the columns, as a row."""
    *stack, height, width = matrix.shape
    rows = lax.broadcasted_iota(jnp.int32, (*stack, height, 1), matrix.ndim - 2)
    return rows, lax.broadcasted_iota(jnp.int32, (*stack, 1, width), matrix.ndim - 1)


def _lu(matrix: Array) -> list[Array]:
    """With partial pivoting: both factors in one matrix, the pivots, and the order of the rows."""
    rows, columns = _places(matrix)

    def eliminate(step: Any, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        matrix, pivots, order = state
        sizes = jnp.where(rows >= step, jnp.abs(lax.stop_gradient(_line(matrix, step, -1))), -1)
        pivot = jnp.argmax(sizes, axis=-2, keepdims=True).astype(jnp.int32)
        matrix, order = (_swapped(each, rows, step, pivot) for each in (matrix, order))
        row = _line(matrix, step, -2)
        head = _line(row, step, -1)
        shares = _line(matrix, step, -1) / jnp.where(head == 0, 1, head)
        reduced = jnp.where(columns == step, shares, matrix - shares * row)
        matrix = jnp.where((rows > step) & (columns >= step), reduced, matrix)
        return matrix, jnp.where(rows == step, pivot, pivots), order

    matrix, pivots, order = _for_each(matrix.shape[-1] - 1, eliminate, (matrix, rows, rows))
    return [matrix, pivots[..., 0], order[..., 0]]


def _swapped(array: Array, rows: Array, first: Any, second: Array) -> Array:
    other = jnp.sum(jnp.where(rows == second, array, 0), -2, array.dtype, keepdims=True)
    array = jnp.where(rows == second, _line(array, first, -2), array)
    return jnp.where(rows == first, other, array)


def _substitute(matrix: Array, right: Array, lower: bool, unit_diagonal: bool) -> Array:
    size, (rows, _) = matrix.shape[-1], _places(right)

    def eliminate(number: Any, right: Array) -> Array:
        step = number if lower else size - 1 - number
        column = _line(matrix, step, -1)
        found = _line(right, step, -2) / (1 if unit_diagonal else _line(column, step, -2))
        later = rows > step if lower else rows < step
        return jnp.where(rows == step, found, right - jnp.where(later, column, 0) * found)

    return _for_each(size, eliminate, right)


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
    rows, columns = _places(matrix)

    def eliminate(step: Any, matrix: Array) -> Array:
        column = _line(matrix, step, -1)
        column = jnp.where(rows >= step, column, 0) / jnp.sqrt(_line(column, step, -2))
        return jnp.where(columns == step, column, matrix - column * column.mT)

    factor = _for_each(matrix.shape[-1], eliminate, matrix)
    return jnp.where(jnp.isnan(factor[..., -1:, -1:]), jnp.nan, factor)


def _sort(axis: int, *arrays: Array) -> list[Array]:
    """By the first array, stably. A solve with the transpose inverts its permutation so."""
    keys, *_ = moved = [jnp.moveaxis(each, axis, -1)[..., None] for each in arrays]
    rows, _ = _places(keys)
    before = (keys.mT < keys) | ((keys.mT == keys) & (rows.mT < rows))
    chosen = jnp.sum(before, -1, jnp.int32, keepdims=True) == rows.mT
    found = (jnp.sum(jnp.where(chosen, each, 0), -2, each.dtype) for each in moved)
    return [jnp.moveaxis(each, -1, axis) for each in found]
