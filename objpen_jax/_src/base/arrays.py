"""Small array helpers shared by the whole solver."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

Tree = TypeVar("Tree")
LinearMap = Callable[[Array], Array]

# Below this many entries a fused multiply-and-sum beats a call to a matrix routine.
SMALL_MATRIX = 4000
_SHORT_AXIS = 20


def select(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` over two PyTrees of one structure."""
    return jax.tree.map(
        lambda first, second: first if first is second else jnp.where(condition, first, second),
        chosen,
        otherwise,
    )


def when(condition: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` if the condition holds.

    Under `vmap`, `lax.cond` always runs both branches. A loop of at most one turn is
    skipped when no member of the batch needs it.
    """
    return lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros_like(carry[0]), compute()),
        (condition, otherwise),
    )[1]


def stored(values: Tree, finite: Array) -> Tree:
    """`values`, computed once. `finite` is any finite number that the compiler cannot foresee.

    XLA's CPU compiler copies cheap arithmetic into every reader, a whole objective included,
    and ignores `lax.optimization_barrier` in doing so. It cannot copy out of a loop, even
    one that never turns.
    """

    def spoilt() -> Tree:
        return jax.tree.map(lambda leaf: jnp.full_like(leaf, finite), values)

    return when(jnp.isnan(finite), spoilt, values)


def entry(array: Array, index: Array, axis: int = 0) -> Array:
    """`array[index]`, without the arithmetic that a negative index would need."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def largest(values: Array, axis: int | None = None) -> Array:
    """The largest magnitude, which is zero for an empty array. It has no derivative."""
    # Magnitudes are ordered as their bits are, with NaN on top, and integers compare far faster.
    bits = lax.bitcast_convert_type(jnp.abs(values), np.dtype(f"int{8 * values.dtype.itemsize}"))
    return lax.bitcast_convert_type(jnp.max(bits, axis=axis, initial=0), values.dtype)


@jax.jit
def at_least(values: Array, limit: ArrayLike) -> Array:
    """`jnp.maximum` for a limit that is not NaN. On a CPU it is one instruction instead of six."""
    return jnp.where(values < limit, limit, values)


@jax.jit
def at_most(values: Array, limit: ArrayLike) -> Array:
    return jnp.where(values > limit, limit, values)


def within(values: Array, lowest: ArrayLike, highest: ArrayLike) -> Array:
    return at_most(at_least(values, lowest), highest)


def dot(first: Array, second: Array) -> Array:
    return jnp.sum(first * second)


def times(matrix: Array, vector: Array) -> Array:
    """The matrix-vector product, at full precision on every device."""
    if matrix.size <= SMALL_MATRIX:
        return jnp.sum(matrix * vector[None, :], axis=1)
    return jnp.matmul(matrix, vector, precision="highest")


def transposed_times(matrix: Array, vector: Array) -> Array:
    if matrix.size <= SMALL_MATRIX:
        return jnp.sum(matrix * vector[:, None], axis=0)
    return jnp.matmul(vector, matrix, precision="highest")


def fold(operation: Any, values: Array) -> Array:
    """A ufunc along the last axis, starting from zero.

    A short axis is written out term by term, because XLA allocates for each reduction. That
    compiles more slowly, so it suits code that runs once in a solve.
    """
    if not 0 < values.shape[-1] <= _SHORT_AXIS:
        return operation.reduce(values, axis=-1, initial=0)
    zero = jnp.zeros((), values.dtype)
    return functools.reduce(operation, jnp.unstack(values, axis=-1), zero)


def folded_times(matrix: Array, vector: Array) -> Array:
    """`times`, summed with `fold`."""
    return fold(jnp.add, matrix * vector[None])


def product(first: Array, *rest: Array) -> Array:
    """The matrix product, from the left. A small one is a single loop over the rows."""
    if not all(matrix.size for matrix in (first, *rest)):
        return jnp.zeros((len(first), rest[-1].shape[1]), first.dtype)
    if len(first) * max(matrix.size for matrix in rest) > SMALL_MATRIX:
        return functools.reduce(functools.partial(jnp.matmul, precision="highest"), rest, first)

    def row_times(row: Array, matrix: Array) -> Array:
        return folded_times(matrix.T, row)

    return lax.map(lambda row: functools.reduce(row_times, rest, row), first)


def finite_or(values: Array, fallback: Any) -> Array:
    return jnp.where(jnp.isfinite(values), values, fallback)


def probes(count: int, like: Array) -> Array:
    """Fixed irregular vectors shaped as `like`, with entries of magnitude 0.5 to 1.5.

    They are constants, so a solve needs no random key and repeats exactly. The uneven
    magnitudes keep a symmetric problem from cancelling them.
    """
    uniform = np.random.default_rng(0).uniform(-1, 1, (count, like.size))
    return jnp.asarray(uniform + np.copysign(0.5, uniform), like.dtype)


def flatten(pytree: Any, dtype: np.dtype) -> Array:
    parts = [jnp.ravel(leaf).astype(dtype) for leaf in jax.tree.leaves(pytree)]
    return jnp.concatenate(parts) if parts else jnp.zeros(0, dtype)


def flatten_members(batch: Any) -> Array:
    """A PyTree with a leading axis of members, as one row for each."""
    columns = [
        leaf.reshape(len(leaf), math.prod(leaf.shape[1:])) for leaf in jax.tree.leaves(batch)
    ]
    return jnp.concatenate(columns, axis=1)


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_array(value: Any) -> bool:
    return isinstance(value, Array | np.ndarray | np.generic)


def table(indices: np.ndarray) -> Array:
    """Indices that were worked out at trace time, as a constant of the program."""
    return jnp.asarray(np.ascontiguousarray(indices, np.int32))


def gather(values: Array, indices: Any) -> Array:
    """`values[indices]`, for indices that are known to be in range."""
    if not np.ndim(indices):
        return entry(values, indices)
    if not indices.size:
        return jnp.zeros((*indices.shape, *values.shape[1:]), values.dtype)
    indices = table(indices) if isinstance(indices, np.ndarray) else indices
    return values.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
