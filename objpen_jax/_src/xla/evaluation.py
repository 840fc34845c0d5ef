"""Running a user's jaxpr in a form whose derivatives are cheap. The values stay the same.

- The derivative of `x[i]` is a whole vector of zeros with one entry set, so a function that
  is written entry by entry pays n² for each use in its Hessian. Here x is taken apart once.
- A small matrix product is written as a multiplication and a sum, which XLA fuses.
"""

import collections
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal, primitives

from objpen_jax._src.base.jaxprs import bind, interpret
from objpen_jax._src.xla.kernels import SMALL_MATRIX

# Taking an array apart pays once about one entry in this many is picked.
_ENTRIES_PER_PICK = 4
_REAL = ("float32", "float64")


def run(jaxpr: Any, inputs: Sequence[Any], size: int) -> list[Any]:
    """The outputs of a function of `size` variables. `inputs` begins with its constants."""
    picks = _picks(jaxpr)
    entries: dict[Any, Sequence[Array]] = {}

    def apply(equation: Any, operands: list[Any]) -> list[Any]:
        primitive, parameters = equation.primitive, equation.params
        if primitive is primitives.slice_p and equation.outvars[0] in picks:
            source, start = equation.invars[0], parameters["start_indices"]
            if source not in entries:
                entries[source] = jnp.unstack(jnp.ravel(operands[0]))
            # Only `squeeze` reads this value, and it passes the scalar on.
            return [entries[source][np.ravel_multi_index(start, source.aval.shape)]]
        if primitive is primitives.squeeze_p and not jnp.shape(operands[0]):
            return operands
        if primitive is primitives.dot_general_p and _is_small_product(equation, size):
            left, right = map(jnp.asarray, operands)
            return [_multiply_and_sum(left, right, parameters["dimension_numbers"])]
        if primitive is primitives.jit_p and _gains(parameters["jaxpr"].jaxpr, size):
            called = parameters["jaxpr"]
            return run(called.jaxpr, [*called.consts, *operands], size)
        return bind(equation, operands)

    return interpret(jaxpr, inputs, apply)


def _gains(jaxpr: Any, size: int) -> bool:
    """Whether to open a jitted function, which then no longer shares its traced derivatives."""
    return bool(_picks(jaxpr)) or any(
        (equation.primitive is primitives.dot_general_p and _is_small_product(equation, size))
        or (equation.primitive is primitives.jit_p and _gains(equation.params["jaxpr"].jaxpr, size))
        for equation in jaxpr.eqns
    )


def _picks(jaxpr: Any) -> set[Any]:
    """The slices that only serve to pick a scalar, from arrays of which many are picked."""
    squeezed: set[Any] = set()
    otherwise = set(_variables(jaxpr.outvars))
    for equation in jaxpr.eqns:
        to_scalar = equation.primitive is primitives.squeeze_p and not equation.outvars[0].aval.ndim
        (squeezed if to_scalar else otherwise).update(_variables(equation.invars))
    only_squeezed, slices = squeezed - otherwise, collections.defaultdict(list)
    for equation in jaxpr.eqns:
        if equation.primitive is primitives.slice_p and equation.outvars[0] in only_squeezed:
            for source in _variables(equation.invars):
                slices[source].append(equation.outvars[0])
    return {
        pick
        for source, picks in slices.items()
        if source.aval.dtype.name in _REAL and len(picks) > 1
        if source.aval.size <= _ENTRIES_PER_PICK * len(picks)
        for pick in picks
    }


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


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
