"""Everyday operations, written in the forms that XLA's CPU compiler makes fast."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from objpen_jax._src.base.arrays import counted

# Below this many entries a fused multiply-and-sum beats a call to a matrix routine. Without it
# a batch of HS113 takes 2.6 times as long.
SMALL_MATRIX = 4000
# XLA reduces up to this many entries in one piece.
_WINDOW = 32
# A loop takes this many entries at a time. Fewer run slower, and more compile slower.
_PIECE = 4


def once(values: Array) -> Array:
    """`values`, computed once. An infinity becomes NaN.

    XLA's CPU compiler copies cheap arithmetic into every reader, a whole objective included,
    and ignores `lax.optimization_barrier` in doing so. It does not copy a division, and does not
    see that this one is by 1. It gains a batch of HS113 only 3%, but see `trigonometry`.
    """
    if values.dtype == bool:
        return once(values.astype(jnp.float32)) > 0
    return values / (1 + 0 * values)


@functools.partial(jax.jit, static_argnums=0)
def _reduce(operation: Any, values: Array) -> Array:
    """A ufunc over all entries, from zero.

    XLA splits a reduction of over 32 entries into windows, and LLVM unrolls each window with its
    tests of the edges. A plain loop is as fast, and halves the time to compile the car.
    """

    def at_once(values: Array) -> Array:
        return operation.reduce(values, initial=0).astype(values.dtype)

    def in_a_loop(values: Array) -> Array:
        def add(number: Array, so_far: Array) -> Array:
            # The last piece overlaps the one before it.
            start = jnp.minimum(number * _PIECE, values.size - _PIECE)
            piece = lax.dynamic_slice_in_dim(values, start, _PIECE, allow_negative_indices=False)
            if operation is jnp.add:
                piece = jnp.where(start + lax.iota(start.dtype, _PIECE) < number * _PIECE, 0, piece)
            return operation(so_far, at_once(piece))

        return counted(-(-values.size // _PIECE), add, jnp.zeros((), values.dtype))

    if not _WINDOW < values.size <= SMALL_MATRIX:
        return at_once(values.ravel())
    return lax.platform_dependent(values.ravel(), cpu=in_a_loop, default=at_once)


def _joined(arrays: tuple[Array, ...]) -> Array:
    """Each reduction is a kernel to compile and to launch, so several arrays share one."""
    return arrays[0] if len(arrays) == 1 else jnp.concatenate([each.ravel() for each in arrays])


def total(*arrays: Array) -> Array:
    return _reduce(jnp.add, _joined(arrays))


def dot(first: Array, second: Array) -> Array:
    return total(first * second)


def any_of(bits: Array) -> Array:
    """Of booleans, whether any is true; of integers, their bitwise "or"."""
    return _reduce(jnp.bitwise_or, bits.astype(jnp.int32)).astype(bits.dtype)


@jax.jit
def inf_norm(*arrays: Array) -> Array:
    """The infinity norm of them all, which is zero if they are empty. It has no derivative."""
    # On a CPU, `jnp.max` loses a NaN among thousands of entries, which would pass the KKT test.
    # Magnitudes are ordered as their bits are, with NaN on top.
    values = _joined(arrays)
    bits = lax.bitcast_convert_type(jnp.abs(values), np.dtype(f"int{8 * values.dtype.itemsize}"))
    return lax.bitcast_convert_type(_reduce(jnp.maximum, bits), values.dtype)


def times(matrix: Array, vector: Array) -> Array:
    """The matrix-vector product, at full precision on every device."""
    if matrix.size <= SMALL_MATRIX:
        return jnp.sum(matrix * vector[None, :], axis=1)
    return jnp.matmul(matrix, vector, precision="highest")


def transposed_times(matrix: Array, vector: Array) -> Array:
    if matrix.size <= SMALL_MATRIX:
        return jnp.sum(matrix * vector[:, None], axis=0)
    return jnp.matmul(vector, matrix, precision="highest")


def gram(rows: Array, weights: Array) -> Array:
    """rowsᵀ·diag(weights)·rows."""
    weighted = rows.T * weights[None]
    if rows.size * len(weighted) <= SMALL_MATRIX:
        return jnp.sum(rows.T[:, None] * weighted[None], axis=2)
    return jnp.matmul(weighted, rows, precision="highest")
