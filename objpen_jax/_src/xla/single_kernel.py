"""Running a small solve as one CPU kernel. Nothing here changes a result.

XLA's CPU runtime dispatches each fused operation separately, which costs far more than the
arithmetic of a small problem. So XLA merges a loop that it judges small into one kernel,
which it marks with an attribute. JAX 0.12 does that for a whole small solve. JAX 0.10 has
the mechanism but a far lower threshold, so there the attribute is set here.
Without all this, and so in lockstep, a batch of HS71 takes 7.5 times as long.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from objpen_jax._src.base.groups import Groups

_NEEDS_ATTRIBUTE = jax.__version_info__[:2] == (0, 10)
# A single kernel cannot call a library, so it allows only plain arithmetic: no matrix
# products, scatters or sorts, and no array large enough for a library reduction.
_LARGEST_REDUCTION = 4000
# Beyond this, dispatch is no longer the cost.
_LARGEST_ARRAY = 50_000
# Entering a marked kernel costs as much as several steps, so members of a batch share it.
_MEMBERS_PER_CALL = 32
_DTYPES = frozenset(
    map(np.dtype, ["bool", "int32", "int64", "uint32", "uint64", "float32", "float64"])
)
ARITHMETIC = frozenset(
    """
    abs acos acosh add add_any and argmax asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp concatenate cond convert_element_type copy cos cosh
    custom_jvp_call div dynamic_slice dynamic_update_slice eq erf erfc exp exp2 expm1 floor gather
    ge gt integer_pow iota is_finite jit le log log1p log2 logistic lt max min mul ne neg not
    optimization_barrier or pad
    platform_index pow reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem
    reshape rev rsqrt scan select_n shift_left shift_right_logical
    sign sin sinh slice split sqrt square squeeze stack
    stop_gradient sub tan tanh tile transpose unstack while xor
    """.split()  # noqa: SIM905
)


def call(jitted: Any, inputs: Any, in_turn: bool = False) -> Any:
    """`jitted(inputs)`, as one kernel where that is possible. It has no derivative.

    Under `vmap` a kernel takes the members in turn, which on a CPU beats lockstep, and no
    member waits for another. `in_turn` asks for that order with or without a kernel. Other
    devices always run in lockstep.
    """
    # Unpacking loses weak types, which would trace the solve a second time.
    inputs = jax.tree.map(lambda leaf: jnp.asarray(leaf, jax.typeof(leaf).dtype), inputs)
    whole = not _may_be_partitioned(inputs)
    jaxpr = jitted.trace(inputs).jaxpr
    plain = whole and all(map(_is_small, jaxpr.in_avals)) and _is_plain(jaxpr)
    order = "by platform" if plain or (whole and in_turn) else "lockstep"
    marked = plain and _NEEDS_ATTRIBUTE and jax.default_backend() == "cpu"
    return _with_batching(jitted, inputs, marked, order)


def _with_batching(function: Any, inputs: Any, marked: bool, order: str) -> Any:
    """The platform is the one that the program is compiled for, which need not be the host's."""

    @jax.custom_batching.custom_vmap
    def merged(inputs: Any) -> Any:
        return _marked_call(function, inputs) if marked else function(inputs)

    @merged.def_vmap
    def batch(size: int, batched: list[Any], inputs: Any) -> tuple[Any, Any]:
        inputs, split_again = _unsharded(inputs, batched[0])

        def lockstep() -> Any:
            axes = jax.tree.map(lambda flag: 0 if flag else None, batched[0])
            return jax.vmap(function, (axes,), axis_size=size)(inputs)

        def in_turn() -> Any:
            return _map_members(function, inputs, batched[0], size, marked)

        if size == 0 or order == "lockstep":
            outputs = lockstep()
        elif order == "in turn":
            outputs = in_turn()
        else:
            outputs = lax.platform_dependent(cpu=in_turn, default=lockstep)
        return split_again(outputs), jax.tree.map(lambda _: True, outputs)

    return merged(inputs)


def _may_be_partitioned(inputs: Any) -> bool:
    """Whether the compiler may split the work over a mesh. A kernel cannot hold a collective."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(inputs)]
    meshes.append(jax.sharding.get_abstract_mesh())
    return any(AxisType.Auto in mesh.axis_types for mesh in meshes if not mesh.empty)


def _unsharded(inputs: Any, batched: Any) -> tuple[Any, Callable[[Any], Any]]:
    """JAX cannot batch these loops along an explicit mesh axis, so each device takes all."""
    pairs = zip(jax.tree.leaves(inputs), jax.tree.leaves(batched), strict=True)
    shardings = [jax.typeof(leaf).sharding for leaf, flag in pairs if flag]
    for sharding in shardings:
        if any(sharding.spec[:1]):
            whole, split = (
                NamedSharding(sharding.mesh, PartitionSpec(*sharding.spec[:axes]))
                for axes in (0, 1)
            )
            return jax.sharding.reshard(inputs, whole), functools.partial(
                jax.sharding.reshard, out_shardings=split
            )
    return inputs, lambda outputs: outputs


def _map_members(function: Any, inputs: Any, batched: Any, size: int, marked: bool) -> Any:
    def members(inputs: Any, index: Array) -> Any:
        return jax.tree.map(lambda flag, leaf: leaf[index] if flag else leaf, batched, inputs)

    groups = Groups.of(size, _MEMBERS_PER_CALL if marked else None)

    def loop(inputs: Any) -> Any:
        return lax.map(lambda index: function(members(inputs, index)), jnp.arange(groups.width))

    def one_call(inputs: Any) -> Any:
        return _with_batching(loop, inputs, marked, "in turn")

    if groups.number == 1:
        return one_call(inputs)
    outputs = lax.map(
        lambda group: one_call(members(inputs, group)), groups.split(jnp.arange(size))
    )
    return jax.tree.map(groups.join, outputs)


def _is_plain(jaxpr: Any) -> bool:
    for equation in jaxpr.eqns:
        name, nested = equation.primitive.name, list(jaxprs_in_params(equation.params))
        if platforms := equation.params.get("branches_platforms"):
            nested = [
                each
                for each, names in zip(nested, platforms, strict=True)
                if names and "cpu" in names
            ] or nested
        arrays = [variable.aval for variable in (*equation.invars, *equation.outvars)]
        reduces = name.startswith(("reduce_", "arg")) and arrays[0].size > _LARGEST_REDUCTION
        # Inside `shard_map`, JAX inserts changes of sharding that move nothing.
        local = name == "reshard" and set(arrays[-1].sharding.mesh.axis_types) == {AxisType.Manual}
        known = name in ARITHMETIC or name == "custom_vmap_call" or local
        if reduces or not (known and all(map(_is_small, arrays)) and all(map(_is_plain, nested))):
            return False
    return True


def _is_small(array: Any) -> bool:
    return math.prod(array.shape) <= _LARGEST_ARRAY and array.dtype in _DTYPES


def _marked_call(function: Any, inputs: Any) -> Any:
    """XLA aborts if a marked call has a parameter that it never reads, so all go in as one."""
    leaves, tree = jax.tree.flatten(inputs)
    types = [jax.typeof(leaf) for leaf in leaves]
    word = _unsigned(max((kind.dtype for kind in types), key=lambda dtype: dtype.itemsize))

    def packed(leaf: Array) -> Array:
        bits = leaf if leaf.dtype == bool else lax.bitcast_convert_type(leaf, _unsigned(leaf.dtype))
        return bits.astype(word).ravel()

    def unpacked(words: Array, kind: Any) -> Array:
        bits = words.reshape(kind.shape).astype(_unsigned(kind.dtype))
        return bits > 0 if kind.dtype == bool else lax.bitcast_convert_type(bits, kind.dtype)

    @jax.jit
    def unpack_and_call(words: Array) -> Any:
        parts = lax.split(words, [kind.size for kind in types])
        return function(jax.tree.unflatten(tree, map(unpacked, parts, types)))

    words = lax.optimization_barrier(jnp.concatenate([packed(leaf) for leaf in leaves]))
    return set_xla_metadata(unpack_and_call(words), xla_cpu_small_call="true", inlineable="false")


def _unsigned(like: np.dtype) -> np.dtype:
    return np.dtype(np.uint64 if like.itemsize == 8 else np.uint32)
