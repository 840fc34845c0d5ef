"""Everyday operations, written in the forms that XLA's CPU compiler makes fast."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from objpen_jax._src.base.arrays import Tree, when

# Below this many entries a fused multiply-and-sum beats a call to a matrix routine.
SMALL_MATRIX = 4000


def stored(values: Tree, finite: Array) -> Tree:
    """`values`, computed once. `finite` is any finite number that the compiler cannot foresee.

    XLA's CPU compiler copies cheap arithmetic into every reader, a whole objective included,
    and ignores `lax.optimization_barrier` in doing so. It cannot copy out of a loop, even
    one that never turns.
    """

    def spoilt() -> Tree:
        return jax.tree.map(lambda leaf: jnp.full_like(leaf, finite), values)

    return when(jnp.isnan(finite), spoilt, values)


def largest(values: Array) -> Array:
    """The largest magnitude, which is zero for an empty array. It has no derivative."""
    # Magnitudes are ordered as their bits are, with NaN on top, and integers compare far faster.
    bits = lax.bitcast_convert_type(jnp.abs(values), np.dtype(f"int{8 * values.dtype.itemsize}"))
    return lax.bitcast_convert_type(jnp.max(bits, initial=0), values.dtype)


@jax.jit
def at_least(values: Array, limit: ArrayLike) -> Array:
    """`jnp.maximum` for a limit that is not NaN. On a CPU it is one instruction instead of six."""
    return jnp.where(values < limit, limit, values)


@jax.jit
def at_most(values: Array, limit: ArrayLike) -> Array:
    return jnp.where(values > limit, limit, values)


def within(values: Array, lowest: ArrayLike, highest: ArrayLike) -> Array:
    return at_most(at_least(values, lowest), highest)


def times(matrix: Array, vector: Array) -> Array:
    """The matrix-vector product, at full precision on every device."""
    if matrix.size <= SMALL_MATRIX:
        return jnp.sum(matrix * vector[None, :], axis=1)
    return jnp.matmul(matrix, vector, precision="highest")


def transposed_times(matrix: Array, vector: Array) -> Array:
    if matrix.size <= SMALL_MATRIX:
        return jnp.sum(matrix * vector[:, None], axis=0)
    return jnp.matmul(vector, matrix, precision="highest")
