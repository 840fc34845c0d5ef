"""Running a user's jaxpr with some operations in the forms that XLA makes fast.

A small matrix product becomes a multiplication and a sum. XLA fuses those, and a solve stays in
one kernel. Without it a batch of small QPs takes 5.3 (6.9) times as long. See also
`trigonometry` and `small_matrices`.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import primitives

from objpen_jax._src.base.jaxprs import (
    Apply,
    bind,
    calls_jax,
    equations,
    interpret,
    name_of,
    opening_jits,
    rescanned,
)
from objpen_jax._src.xla import small_matrices, trigonometry
from objpen_jax._src.xla.kernels import SMALL_MATRIX

_REAL = ("float32", "float64")
_OPENED = "jit", "scan"
# A sum of this many terms is written out, and so needs no reduction however many there are of it.
_SHORT_SUM = 8


def run(jaxpr: Any, inputs: Sequence[Any], size: int) -> list[Any]:
    """The outputs of a function of `size` variables. `inputs` begins with its constants."""
    return interpret(jaxpr, inputs, rules(size))


def rules(size: int) -> Apply:

    def apply(equation: Any, operands: list[Any]) -> list[Any]:
        primitive, parameters = equation.primitive, equation.params
        if primitive is primitives.dot_general_p and _is_small_product(equation, size):
            left, right = map(jnp.asarray, operands)
            return [_multiply_and_sum(left, right, parameters["dimension_numbers"], size)]
        if plainly := small_matrices.written_out(equation):
            return plainly(*map(jnp.asarray, operands))
        if _is_trigonometry(equation):
            return [trigonometry.FUNCTIONS[primitive.name](*operands)]
        if primitive is primitives.jit_p and _gains(parameters["jaxpr"].jaxpr, size):
            called = parameters["jaxpr"]
            inputs = [*called.consts, *operands]
            if _is_small_solve(equation):
                return interpret(called.jaxpr, inputs, opening_jits(in_solve))
            return run(called.jaxpr, inputs, size)
        if primitive is primitives.scan_p and _gains(parameters["jaxpr"].jaxpr, size):
            turn = lambda body, inputs, _: (run(body, inputs, size), None)  # noqa: E731
            return rescanned(equation, operands, turn)[0]
        return bind(equation, operands)

    def in_solve(equation: Any, operands: list[Any]) -> list[Any]:
        """`jnp.linalg.solve` has a rule to avoid differentiating LAPACK, which is gone here."""
        if equation.primitive is not primitives.linear_solve_p:
            is_held = equation.primitive.name == "stop_gradient"
            return operands if is_held else apply(equation, operands)
        solve = equation.params["jaxprs"].solve
        return run(solve.jaxpr, [*solve.consts, *small_matrices.of_solve(equation, operands)], size)

    return apply


def _gains(jaxpr: Any, size: int) -> bool:
    """Whether to open a jitted function, which then no longer shares its traced derivatives."""
    return any(
        (equation.primitive is primitives.dot_general_p and _is_small_product(equation, size))
        or _is_trigonometry(equation)
        or small_matrices.written_out(equation)
        or (equation.primitive.name in _OPENED and _gains(equation.params["jaxpr"].jaxpr, size))
        for equation in jaxpr.eqns
    )


def _is_small_solve(call: Any) -> bool:
    inside = equations(call.params["jaxpr"].jaxpr)
    is_small = any(
        each.primitive.name == "lu" and small_matrices.written_out(each) for each in inside
    )
    return is_small and calls_jax(call) and name_of(call) == "solve"


def _is_trigonometry(equation: Any) -> bool:
    """Of a real array. A single number's repeats cost less than tracing the other form."""
    if equation.primitive.name not in trigonometry.FUNCTIONS or equation.params.get("accuracy"):
        return False
    angles = equation.invars[0].aval
    return angles.size > 1 and angles.dtype.name in _REAL


def _is_small_product(equation: Any, size: int) -> bool:
    """Whether its sums are short, or it is small even with a copy for each variable."""
    left, right, product = (atom.aval for atom in (*equation.invars, *equation.outvars))
    (contracted, _), _ = equation.params["dimension_numbers"]
    length = math.prod(left.shape[axis] for axis in contracted)
    real = left.dtype == right.dtype == product.dtype and product.dtype.name in _REAL
    is_short = 0 < length <= _SHORT_SUM and product.size <= SMALL_MATRIX
    return real and (is_short or product.size * length * size <= SMALL_MATRIX)


def _multiply_and_sum(left: Array, right: Array, dimensions: Any, size: int) -> Array:
    left, right, axes = aligned(left, right, dimensions)
    terms = left * right
    if terms.size * size <= SMALL_MATRIX:
        return jnp.sum(terms, axis=axes)
    first, *others = jnp.unstack(terms.reshape(*terms.shape[: axes.start], -1), axis=-1)
    return sum(others, first)


def aligned(left: Array, right: Array, dimensions: Any) -> tuple[Array, Array, range]:
    """The factors of `lax.dot_general`, with its output's axes and then those to be summed."""
    (left_summed, right_summed), (left_batch, right_batch) = dimensions
    left_own = [axis for axis in range(left.ndim) if axis not in (*left_summed, *left_batch)]
    right_own = [axis for axis in range(right.ndim) if axis not in (*right_summed, *right_batch)]
    middle = len(left_batch) + len(left_own)
    end = middle + len(right_own)
    left = jnp.transpose(left, [*left_batch, *left_own, *left_summed])
    right = jnp.transpose(right, [*right_batch, *right_own, *right_summed])
    left = jnp.expand_dims(left, range(middle, end))
    return left, jnp.expand_dims(right, range(len(left_batch), middle)), range(end, left.ndim)
