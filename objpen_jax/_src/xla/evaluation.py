"""Running a user's jaxpr with some operations in the forms that XLA makes fast.

A small matrix product becomes a multiplication and a sum. XLA fuses those, and a solve stays in
one kernel. Without it a batch of small QPs takes 5.3 (6.9) times as long. See also
`trigonometry`.

`x.at[i:j].set(...)` at a fixed place becomes a pad and a select, since a scatter would lose that
kernel too. A slice update would not do: under `vmap`, as in a Jacobian, JAX makes it a scatter.
Without this a batch of cars that are written so takes 1.2 (1.0) times as long.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import primitives

from objpen_jax._src.base.jaxprs import Apply, bind, interpret
from objpen_jax._src.base.numpy_rules import MOVEMENTS
from objpen_jax._src.xla import trigonometry
from objpen_jax._src.xla.kernels import SMALL_MATRIX

_COMBINATIONS = {
    "scatter": None,
    "scatter-add": lax.add,
    "scatter-sub": lax.sub,
    "scatter-mul": lax.mul,
}
_MOST_AXES = 8
_REAL = ("float32", "float64")


def run(jaxpr: Any, inputs: Sequence[Any], size: int) -> list[Any]:
    """The outputs of a function of `size` variables. `inputs` begins with its constants."""
    return interpret(jaxpr, inputs, rules(size))


def rules(size: int) -> Apply:

    def apply(equation: Any, operands: list[Any]) -> list[Any]:
        primitive, parameters = equation.primitive, equation.params
        if primitive is primitives.dot_general_p and _is_small_product(equation, size):
            left, right = map(jnp.asarray, operands)
            return [_multiply_and_sum(left, right, parameters["dimension_numbers"])]
        if _builds_fixed_index(equation, operands):
            return [MOVEMENTS[primitive.name](*map(np.asarray, operands), **parameters)]
        if _is_window_update(equation) and not isinstance(operands[1], jax.core.Tracer):
            return [_update_window(equation, *operands)]
        if _is_trigonometry(equation):
            return [trigonometry.FUNCTIONS[primitive.name](*operands)]
        if primitive is primitives.jit_p and _gains(parameters["jaxpr"].jaxpr, size):
            called = parameters["jaxpr"]
            return run(called.jaxpr, [*called.consts, *operands], size)
        return bind(equation, operands)

    return apply


def _gains(jaxpr: Any, size: int) -> bool:
    """Whether to open a jitted function, which then no longer shares its traced derivatives."""
    return any(
        (equation.primitive is primitives.dot_general_p and _is_small_product(equation, size))
        or _is_trigonometry(equation)
        or _is_window_update(equation)
        or (equation.primitive is primitives.jit_p and _gains(equation.params["jaxpr"].jaxpr, size))
        for equation in jaxpr.eqns
    )


def _is_trigonometry(equation: Any) -> bool:
    """Of a real array. A single number's repeats cost less than tracing the other form."""
    if equation.primitive.name not in trigonometry.FUNCTIONS or equation.params.get("accuracy"):
        return False
    angles = equation.invars[0].aval
    return angles.size > 1 and angles.dtype.name in _REAL


def _is_window_update(equation: Any) -> bool:
    """Whether it is a scatter of a single block."""
    if equation.primitive.name not in _COMBINATIONS:
        return False
    numbers = equation.params["dimension_numbers"]
    # `x.at[i].apply` is a "scatter" with a function of its own.
    plain = equation.primitive.name != "scatter" or equation.params["update_jaxpr"] is None
    plain &= isinstance(equation.invars[0].aval.dtype, np.dtype)  # Random keys cannot be padded.
    return plain and equation.invars[1].aval.ndim == 1 and not numbers.operand_batching_dims


def _builds_fixed_index(equation: Any, operands: list[Any]) -> bool:
    """Whether it is how `.at[]` gathers constant integers into the position of a block."""
    if equation.primitive.name not in ("broadcast_in_dim", "concatenate"):
        return False
    index = equation.outvars[0].aval
    short = (
        index.ndim == 1 and index.size <= _MOST_AXES and jnp.issubdtype(index.dtype, jnp.integer)
    )
    return short and all(isinstance(each, np.ndarray | np.integer) for each in operands)


def _update_window(equation: Any, operand: Array, index: Any, block: Array) -> Array:
    numbers, combine = equation.params["dimension_numbers"], _COMBINATIONS[equation.primitive.name]
    operand, block = jnp.asarray(operand), jnp.expand_dims(block, numbers.inserted_window_dims)
    room, wanted = np.subtract(operand.shape, block.shape), np.zeros(operand.ndim, int)
    wanted[list(numbers.scatter_dims_to_operand_dims)] = index
    starts = np.clip(wanted, 0, room)
    # By default a scatter drops what is out of bounds.
    if np.any(starts != wanted) and equation.params["mode"] != lax.GatherScatterMode.CLIP:
        return operand
    if combine is not None:
        block = combine(lax.slice(operand, starts.tolist(), (starts + block.shape).tolist()), block)
    widths = list(zip(starts.tolist(), (room - starts).tolist(), strict=True))
    inside = jnp.pad(jnp.ones(block.shape, bool), widths)
    return jnp.where(inside, jnp.pad(block, widths), operand)


def _is_small_product(equation: Any, size: int) -> bool:
    """Whether it stays small with one copy for each variable, as a Hessian needs."""
    left, right, product = (atom.aval for atom in (*equation.invars, *equation.outvars))
    (contracted, _), _ = equation.params["dimension_numbers"]
    terms = product.size * math.prod(left.shape[axis] for axis in contracted)
    real = left.dtype == right.dtype == product.dtype and product.dtype.name in _REAL
    return real and terms * size <= SMALL_MATRIX


def _multiply_and_sum(left: Array, right: Array, dimensions: Any) -> Array:
    """`lax.dot_general`, whose axes are: batch, the rest of `left`, the rest of `right`."""
    (left_summed, right_summed), (left_batch, right_batch) = dimensions
    left_own = [axis for axis in range(left.ndim) if axis not in (*left_summed, *left_batch)]
    right_own = [axis for axis in range(right.ndim) if axis not in (*right_summed, *right_batch)]
    middle = len(left_batch) + len(left_own)
    end = middle + len(right_own)
    left = jnp.transpose(left, [*left_batch, *left_own, *left_summed])
    right = jnp.transpose(right, [*right_batch, *right_own, *right_summed])
    terms = jnp.expand_dims(left, range(middle, end))
    terms *= jnp.expand_dims(right, range(len(left_batch), middle))
    return jnp.sum(terms, axis=range(end, terms.ndim))
