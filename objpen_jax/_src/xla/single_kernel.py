"""Running a solve as one CPU kernel, where it can be. Nothing here changes more than a rounding.

XLA's CPU runtime dispatches each fused operation separately, which costs far more than the
arithmetic of a small problem. Without this, and so in lockstep, a batch of HS71 takes 4.8 (6.4)
times as long.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from objpen_jax._src.base import memory
from objpen_jax._src.base.arrays import without_weak_types
from objpen_jax._src.base.groups import Groups
from objpen_jax._src.base.rewriting import rewritten
from objpen_jax._src.xla import loops, marking, partitioning, pool, reductions, sums

# Entering a marked kernel costs as much as several steps, so members of a batch share it.
_MEMBERS_PER_CALL = 32
# With more terms in an iteration's products and long sums, dispatch is no longer the cost, and a
# library gains more than a kernel saves.
_MOST_TERMS = 100_000
# What a solve typically takes.
_ITERATIONS = 10
# A solve holds at least this many arrays as large as its largest: a matrix, and its factor.
_WORKING_COPIES = 2

Caller = Callable[[Any, Any], Any]


def call(jitted: Any, inputs: Any, in_turn: bool = False) -> Any:
    """`jitted(inputs)`, as one kernel where that is possible. It has no derivative.

    Under `vmap` a kernel takes the members in turn, which on a CPU beats lockstep, and no member
    waits for another. `in_turn` asks for that order with or without a kernel. Other devices run a
    `pool` of members in lockstep.
    """
    inputs = without_weak_types(inputs)
    function, whole = rewritten(jitted, inputs, reductions.merged), not partitioning.shows(inputs)

    def run(kernel: bool) -> Any:
        # Without a kernel, lockstep is the faster order.
        order = "by platform" if kernel or (whole and in_turn) else "lockstep"
        caller: Caller = _as_kernel if kernel else _directly
        return _with_batching(function, inputs, caller, order)

    kernel = whole and _is_small(function.trace(inputs).jaxpr)
    if kernel and marking.is_wanted() and partitioning.may_be_hidden():
        return lax.cond(partitioning.is_split(), lambda: run(False), lambda: run(True))
    return run(kernel)


def in_turn(jitted: Any, inputs: Any) -> Any:
    """`jitted(inputs)`, for a loop over solves. Under `vmap` a CPU takes one member at a time."""
    order = "lockstep" if partitioning.shows(inputs) else "by platform"
    return _with_batching(jitted, without_weak_types(inputs), _directly, order)


def _directly(function: Any, inputs: Any) -> Any:
    return function(inputs)


def _as_kernel(function: Any, inputs: Any) -> Any:
    def on_cpu(inputs: Any) -> Any:
        plain = rewritten(function, inputs, loops.as_loops)
        return marking.call(plain, inputs) if marking.is_wanted() else plain(inputs)

    return lax.platform_dependent(inputs, cpu=on_cpu, default=function)


def _is_small(jaxpr: Any) -> bool:
    """Whether a kernel can hold it, and would save more in dispatch than it loses in its sums."""
    fits = all(map(marking.is_small, jaxpr.in_avals)) and all(map(marking.is_plain, jaxpr.eqns))
    return fits and _terms(jaxpr, 1 / _ITERATIONS) <= _MOST_TERMS


def _terms(jaxpr: Any, share: float) -> float:
    """In an iteration, which bears this `share` of the equations that lie outside any loop."""

    def of(equation: Any) -> float:
        inner = 1 if equation.primitive.name in ("scan", "while") else share
        bodies = (_terms(body, inner) for body in marking.cpu_bodies(equation))
        return share * sums.terms(equation) + sum(bodies)

    return sum(map(of, jaxpr.eqns))


def _with_batching(function: Any, inputs: Any, caller: Caller, order: str) -> Any:
    """The platform is the one that the program is compiled for, which need not be the host's."""

    @jax.custom_batching.custom_vmap
    def merged(inputs: Any) -> Any:
        return caller(function, inputs)

    @merged.def_vmap
    def batch(size: int, batched: list[Any], inputs: Any) -> tuple[Any, Any]:
        inputs, split_again = _unsharded(inputs, batched[0])

        leaves, flags = jax.tree.leaves(inputs), jax.tree.leaves(batched[0])
        member = function.trace(jax.tree.map(_one_member, batched[0], inputs))
        _require_memory(member.jaxpr, size, order == "lockstep")

        def lockstep() -> Any:
            axes = jax.tree.map(lambda flag: 0 if flag else None, batched[0])
            return jax.vmap(function, (axes,), axis_size=size)(inputs)

        def in_turn() -> Any:
            return _map_members(function, inputs, batched[0], size, caller)

        def pooled() -> Any:
            return jax.tree.unflatten(member.out_tree, pool.run(member.jaxpr, leaves, flags, size))

        # A pool would move members between the devices that a batch is split over.
        is_whole = not partitioning.shows(inputs) and not partitioning.may_be_hidden()
        on_cpu = lockstep if order == "lockstep" or size == 0 else in_turn
        elsewhere = pooled if is_whole and pool.pays(member.jaxpr, size) else lockstep
        if order == "in turn" or on_cpu is elsewhere:
            outputs = on_cpu()
        else:
            outputs = lax.platform_dependent(cpu=on_cpu, default=elsewhere)
        return split_again(outputs), jax.tree.map(lambda _: True, outputs)

    return merged(inputs)


def _one_member(is_batched: bool, leaf: Array) -> Any:
    return jax.ShapeDtypeStruct(leaf.shape[1:] if is_batched else leaf.shape, leaf.dtype)


def _require_memory(closed: Any, size: int, lockstep: bool) -> None:
    if jax.device_count() > 1:
        return  # An outer `jit` may yet split the batch.
    each = memory.size_of(closed.out_avals)
    each += _WORKING_COPIES * memory.largest_array(closed.jaxpr) if lockstep else 0
    memory.require(
        size * each,
        f"A vmap over {size} solves",
        "Use op.minimize_batch, which works through them in chunks, or fewer members at a time.",
    )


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


def _map_members(function: Any, inputs: Any, batched: Any, size: int, caller: Caller) -> Any:
    def members(inputs: Any, index: Array) -> Any:
        return jax.tree.map(lambda flag, leaf: leaf[index] if flag else leaf, batched, inputs)

    is_marked = caller is _as_kernel and marking.is_wanted()
    groups = Groups.of(size, _MEMBERS_PER_CALL if is_marked else None)

    def loop(inputs: Any) -> Any:
        return lax.map(lambda index: function(members(inputs, index)), jnp.arange(groups.width))

    def one_call(inputs: Any) -> Any:
        return _with_batching(jax.jit(loop), inputs, caller, "in turn")

    if groups.number == 1:
        return one_call(inputs)
    outputs = lax.map(
        lambda group: one_call(members(inputs, group)), groups.split(jnp.arange(size))
    )
    return jax.tree.map(groups.join, outputs)
