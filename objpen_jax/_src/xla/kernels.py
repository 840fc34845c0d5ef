"""Everyday operations, written in the forms that XLA's CPU compiler makes fast."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Below this many entries a fused multiply-and-sum beats a call to a matrix routine. Without it
# a batch of HS113 takes 3.1 (3.1) times as long.
SMALL_MATRIX = 4000
# XLA splits a longer reduction of one array into windows, each of which LLVM unrolls with its
# tests of the edges. That takes five times as long to compile as a plain loop.
WINDOW = 32
# A longer sum is left to XLA's own, which is vectorised and adds up less rounding.
_LONGEST_SUM = 10_000


def once(values: Array) -> Array:
    """`values`, computed once. An infinity becomes NaN.

    XLA's CPU compiler copies cheap arithmetic into every reader, a whole objective included,
    and ignores `lax.optimization_barrier` in doing so. It does not copy a division, and does not
    see that this one is by 1. Without it a batch of HS113 takes 1.06 (1.08) times as long, and see
    `trigonometry`.
    """
    if values.dtype == bool:
        return once(values.astype(jnp.float32)) > 0
    return values / (1 + 0 * values)


# Given `lax.add` or `lax.bitwise_or` itself, `lax.reduce` would return JAX's own reduction.
def _sum(first: Array, second: Array) -> Array:
    return lax.add(first, second)


def _either(first: Array, second: Array) -> Array:
    return lax.bitwise_or(first, second)


def _larger(first: Array, second: Array) -> Array:
    return lax.max(first, second)


def _reduce(combine: Any, values: Array, axis: int | None = None) -> Array:
    """From zero, as the general `lax.reduce`, which `reductions` merges with others."""
    if axis is None and not values.size:
        return jnp.asarray(np.zeros((), values.dtype))
    axes = range(values.ndim) if axis is None else [axis]
    return lax.reduce(values, np.zeros((), values.dtype), combine, axes)


def total(*arrays: Array) -> Array:
    """Of all their entries. Like the other reductions here, it is not for differentiating."""
    return functools.reduce(_sum, map(totals, arrays))


def totals(values: Array, axis: int | None = None) -> Array:
    """Along an `axis`. XLA's own sum is best where it is fused into its reader, or is very long."""
    length = values.size if axis is None else values.shape[axis]
    fused = axis is not None and length <= WINDOW and values.size <= SMALL_MATRIX
    if fused or length > _LONGEST_SUM:
        return jnp.sum(values, axis, values.dtype)
    return _reduce(_sum, values, axis)


def dot(first: Array, second: Array) -> Array:
    return total(first * second)


def any_of(bits: Array) -> Array:
    """Of booleans, whether any is true; of integers, their bitwise "or"."""
    return _reduce(_either, bits)


def last_index(flags: Array) -> Array:
    """Of a true entry of a vector, or -1. Unlike `argmax`, it merges with other reductions."""
    return _reduce(_larger, jnp.where(flags, jnp.arange(1, flags.size + 1, dtype=jnp.int32), 0)) - 1


def inf_norm(*arrays: Array) -> Array:
    """The infinity norm of them all, which is zero if they are empty. It has no derivative.

    Magnitudes are ordered as their bits are, with NaN on top. Among thousands of floats, a CPU's
    `jnp.max` loses a NaN, which would pass the KKT test.
    """
    dtype = arrays[0].dtype
    largest = functools.reduce(_larger, (_largest_bits(each, dtype) for each in arrays))
    return lax.bitcast_convert_type(largest, dtype)


def _largest_bits(values: Array, dtype: np.dtype) -> Array:
    sizes = lax.abs(lax.stop_gradient(values if values.dtype == dtype else values.astype(dtype)))
    bits = lax.bitcast_convert_type(sizes, np.dtype(f"int{8 * dtype.itemsize}"))
    # The general reduction would allocate more.
    is_short = 0 < bits.size <= WINDOW
    return lax.reduce_max(bits, range(bits.ndim)) if is_short else _reduce(_larger, bits)


def times(matrix: Array, vector: Array) -> Array:
    """The matrix-vector product, at full precision on every device."""
    if matrix.size <= SMALL_MATRIX:
        return jnp.sum(matrix * vector[None, :], axis=1)
    return jnp.matmul(matrix, vector, precision="highest")


def transposed_times(matrix: Array, vector: Array) -> Array:
    if matrix.size <= SMALL_MATRIX:
        return jnp.sum(matrix * vector[:, None], axis=0)
    return jnp.matmul(vector, matrix, precision="highest")


def product(left: Array, right: Array) -> Array:
    """Of two matrices."""
    if left.size * right.shape[1] <= SMALL_MATRIX:
        return jnp.sum(left[:, None] * right.T[None], axis=2)
    return jnp.matmul(left, right, precision="highest")


def gram(rows: Array, weights: Array) -> Array:
    """rowsᵀ·diag(weights)·rows."""
    weighted = rows.T * weights[None]
    if rows.size * len(weighted) <= SMALL_MATRIX:
        return jnp.sum(rows.T[:, None] * weighted[None], axis=2)
    return jnp.matmul(weighted, rows, precision="highest")
