"""Small array helpers shared by the whole solver."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tree = TypeVar("Tree")
LinearMap = Callable[[Array], Array]

# With this many probes an estimated size is rarely off by a factor of three.
_PROBE_COUNT = 4


def select(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` over two PyTrees of one structure."""
    return jax.tree.map(
        lambda first, second: first if first is second else jnp.where(condition, first, second),
        chosen,
        otherwise,
    )


def when(condition: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` if the condition holds.

    Under `vmap`, `lax.cond` always runs both branches. This is skipped if no member needs it.
    """
    return lax.cond(
        _in_any_member(condition),
        lambda: select(_in_this_member(condition), compute(), otherwise),
        lambda: otherwise,
    )


@jax.custom_batching.custom_vmap
def _in_any_member(condition: Array) -> Array:
    return condition


_in_any_member.def_vmap(lambda _, __, flags: (_in_any_member(jnp.any(flags)), False))


@jax.custom_batching.custom_vmap
def _in_this_member(condition: Array) -> Array:
    """Given that it holds in some member. Outside `vmap` there is only this one."""
    return jnp.ones_like(condition)


_in_this_member.def_vmap(lambda _, __, flags: (flags, True))


def blank_like(pytree: Tree) -> Tree:
    """Zeros, for the first turn of a loop."""
    return jax.tree.map(jnp.zeros_like, pytree)


def entry(array: Array, index: Array, axis: int = 0) -> Array:
    """`array[index]`, without the arithmetic that a negative index would need."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def finite_or(values: Array, fallback: Any) -> Array:
    return jnp.where(jnp.isfinite(values), values, fallback)


def moderate_or(slopes: Array, fallback: Any) -> Array:
    """For derivatives, of which an infinite one may come as a huge number."""
    return jnp.where(jnp.abs(slopes) < jnp.finfo(slopes.dtype).max ** 0.6, slopes, fallback)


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


def without_weak_types(pytree: Tree) -> Tree:
    """JAX traces a function anew for a Python number in place of an array."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jax.typeof(leaf).dtype), pytree)


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_staged() -> bool:
    """Whether this is inside `jit`, `scan` or the like, where even constants are traced."""
    return is_traced(jax.device_put(0))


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
    return (
        jnp.asarray(values).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
    )


def sampled_sizes(apply: LinearMap, like: Array, count: int = _PROBE_COUNT) -> Array:
    """An estimate of the Euclidean norm of each row of a linear map."""
    vectors, shape = probes(count, like), jax.eval_shape(apply, like)

    def add(index: Array, total: Array) -> Array:
        return total + jnp.abs(apply(vectors[index]))

    return lax.fori_loop(0, count, add, jnp.zeros_like(shape)) / count


def map_rows(apply: Callable[[Any], Any], vectors: Any, vectorises: bool) -> Any:
    return jax.vmap(apply)(vectors) if vectorises else lax.map(apply, vectors)
