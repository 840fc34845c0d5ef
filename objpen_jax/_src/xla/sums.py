"""Matrix products, running sums and long reductions as plain loops, which a single kernel can hold.

XLA would hand them to a library, which a kernel cannot call. It leaves a joint reduction alone.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from objpen_jax._src.xla import reductions
from objpen_jax._src.xla.evaluation import aligned
from objpen_jax._src.xla.kernels import SMALL_MATRIX

# A running sum of more terms would add up too much rounding, and is taken in blocks of this size.
_LONGEST_RUN, _BLOCK = 512, 128
# Each reduction's operation, and the value that it starts from for an array of a type.
_REDUCTIONS: dict[str, Any] = {
    "reduce_sum": (lax.add, lambda dtype: 0),
    "reduce_prod": (lax.mul, lambda dtype: 1),
    "reduce_or": (lax.bitwise_or, lambda dtype: 0),
    "reduce_and": (lax.bitwise_and, lambda dtype: -1),
    "reduce_max": (lax.max, lambda dtype: _ends(dtype)[0]),
    "reduce_min": (lax.min, lambda dtype: _ends(dtype)[1]),
}
_SCANS = {"cumsum": "reduce_sum", "cumprod": "reduce_prod"}


def replacement(equation: Any) -> Callable[..., Any] | None:
    name, given = equation.primitive.name, equation.params
    if name in _SCANS and equation.invars[0].aval.shape[given["axis"]] <= _LONGEST_RUN:
        return functools.partial(_scan, _SCANS[name], given["axis"], given["reverse"])
    if not terms(equation):
        return None
    if name == "dot_general":
        dtype, *others = {atom.aval.dtype for atom in (*equation.invars, *equation.outvars)}
        is_plain = dtype.kind == "f" and not others
        return functools.partial(_product, given["dimension_numbers"]) if is_plain else None
    if name == "reduce":
        return reductions.as_one([equation]) if len(equation.outvars) == 1 else None
    return functools.partial(_reduce, name, given["axes"])


def terms(equation: Any) -> int:
    """Of a product or a long reduction; zero for anything else."""
    name = equation.primitive.name
    if name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        length = math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
        return max(equation.outvars[0].aval.size * length, 1)
    if name in _REDUCTIONS or name == "reduce":
        size = equation.invars[0].aval.size
        return size if size > SMALL_MATRIX else 0
    return 0


def _product(dimensions: Any, left: Array, right: Array) -> Array:
    left, right, axes = aligned(left, right, dimensions)
    shape = jnp.broadcast_shapes(left.shape, right.shape)
    own, length = shape[: axes.start], math.prod(shape[axes.start :])
    if math.prod(shape) <= SMALL_MATRIX:
        return jnp.sum(left * right, axes)
    if length > _LONGEST_RUN:
        return _reduce("reduce_sum", axes, left * right)
    # A sum of outer products, each of which is vectorised.
    flat = (each.reshape(*each.shape[: axes.start], length) for each in (left, right))
    factors = [jnp.moveaxis(each, -1, 0) for each in flat]
    first = jnp.zeros(own, left.dtype)
    return lax.scan(lambda found, pair: (found + pair[0] * pair[1], None), first, factors)[0]


def _reduce(name: str, axes: Sequence[int], values: Array) -> Array:
    combine, first = _REDUCTIONS[name]
    start = np.array(first(values.dtype)).astype(values.dtype)
    values = jnp.moveaxis(values, tuple(axes), range(-len(axes), 0))
    values = values.reshape(*values.shape[: values.ndim - len(axes)], -1)
    *own, length = values.shape
    if length > _BLOCK:
        widths = [*[(0, 0, 0)] * len(own), (0, -length % _BLOCK, 0)]
        values = lax.pad(values, start, widths).reshape(*own, -1, _BLOCK)
    for axis in reversed(range(len(own), values.ndim)):
        (values,) = reductions.together([values], [start], [combine], [axis])
    return values


def _scan(reduction: str, axis: int, reverse: bool, values: Array) -> Array:
    (combine, first), values = _REDUCTIONS[reduction], jnp.moveaxis(values, axis, 0)
    start = jnp.full(values.shape[1:], first(values.dtype), values.dtype)
    found = lax.scan(lambda last, own: (combine(last, own),) * 2, start, values, reverse=reverse)
    return jnp.moveaxis(found[1], 0, axis)


def _ends(dtype: np.dtype) -> tuple[Any, Any]:
    if dtype.kind in "iu":
        return np.iinfo(dtype).min, np.iinfo(dtype).max
    return (False, True) if dtype.kind == "b" else (-np.inf, np.inf)
