"""The rules for products, factors and solves, by the BLAS and the LAPACK that JAX uses too."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from objpen_jax._src.evaluator.entrywise import Function, Rule

# A BLAS shares no product of smaller matrices among threads.
_LONG = 4096


def _as_stack(shape: Sequence[int], *groups: Sequence[int]) -> Function:
    """Turns an array into a stack of matrices, with each group of its axes joined into one."""
    order = [axis for group in groups for axis in group]
    sizes = [math.prod(shape[axis] for axis in group) for group in groups]
    return lambda array: array.transpose(order).reshape(sizes)


def _product(equation: Any) -> Function:
    (left_summed, right_summed), (left_batch, right_batch) = equation.params["dimension_numbers"]
    left, right, made = (atom.aval.shape for atom in (*equation.invars, *equation.outvars))
    left_own = [axis for axis in range(len(left)) if axis not in (*left_summed, *left_batch)]
    right_own = [axis for axis in range(len(right)) if axis not in (*right_summed, *right_batch)]
    first = _as_stack(left, left_batch, left_own, left_summed)
    second = _as_stack(right, right_batch, right_summed, right_own)
    is_long = not left_batch and max(math.prod(left), math.prod(right), math.prod(made)) > _LONG
    is_real = equation.outvars[0].aval.dtype.kind == "f" and 0 not in (*left, *right)
    multiply = _by_scipy if is_long and is_real else np.matmul
    return lambda left, right: multiply(first(left), second(right)).reshape(made)


def _by_scipy(left: Any, right: Any) -> Any:
    """NumPy has a BLAS of its own. The threads of the two would spin in each other's way."""
    # Its arrays are in Fortran's order, so it is asked for the transpose, and told of any other.
    (first, flips_first), (second, flips_second) = (
        (each.T, False) if each.flags.c_contiguous else (each, True) for each in (right[0], left[0])
    )
    multiply = get_blas_funcs("gemm", dtype=left.dtype)
    return multiply(1, first, second, trans_a=flips_first, trans_b=flips_second).T


def _for_each_matrix(equation: Any, function: Function) -> Function:
    made = equation.outvars[0].aval

    def run(*stacks: Any) -> Any:
        answers = np.empty(made.shape, made.dtype)
        for place in np.ndindex(made.shape[:-2]) if made.size else ():
            answers[place] = function(*(stack[place] for stack in stacks))
        return answers

    return run


def _cholesky(equation: Any) -> Function:
    factorise = get_lapack_funcs("potrf", dtype=equation.outvars[0].aval.dtype)

    def factor(matrix: Any) -> Any:
        lower, failed = factorise(matrix, lower=True)
        return np.nan if failed else lower

    return _for_each_matrix(equation, factor)


def _triangular_solve(equation: Any) -> Function:
    solve, given = get_blas_funcs("trsm", dtype=equation.outvars[0].aval.dtype), equation.params
    how = not given["left_side"], given["lower"], given["transpose_a"], given["unit_diagonal"]
    return _for_each_matrix(equation, lambda matrix, right: solve(1, matrix, right, *how))


RULES: dict[str, Rule] = {
    "cholesky": _cholesky,
    "dot_general": _product,
    "triangular_solve": _triangular_solve,
}
