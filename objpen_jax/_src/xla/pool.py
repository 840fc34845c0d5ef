"""A batch on an accelerator, in which a member that has finished gives its place to the next.

In lockstep all the members wait for the slowest, and in a large batch that one is very slow. Here a
*pool* of places takes one turn of the solve's loop at a time.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from objpen_jax._src.base import memory
from objpen_jax._src.base.arrays import gather, select
from objpen_jax._src.base.jaxprs import bind, equations, interpret

# Each turn pays for its worst member's line search, so a pool beats lockstep only if its kernels
# take longer than their launches. On an H100 that needs this many places, or these bytes in its
# largest array.
_BUSY_PLACES, _BUSY_BYTES = 2**16, 2**30
# The last members leave the pool part empty. With this many turnovers, that wastes under a fifth.
_TURNOVERS = 8


def pays(closed: Any, size: Any) -> bool:
    """Whether `size` members of a function with this jaxpr are more than a pool holds."""
    # A callback would be repeated for the places that are left over.
    if jax.export.is_symbolic_dim(size) or closed.effects:
        return False
    return _places(closed, size) < size and _main_loop(closed.jaxpr) is not None


def _places(closed: Any, size: int) -> int:
    busy = min(_BUSY_PLACES, _BUSY_BYTES // max(memory.largest_array(closed.jaxpr), 1))
    return max(busy, -(-size // _TURNOVERS), 1)


class _Pool(NamedTuple):
    members: Array
    """The number of the one in each place. It is `size` or more if the place is left over."""
    is_new: Array
    begun: Array
    carry: list[Array]
    outputs: list[Array]


def run(closed: Any, inputs: Sequence[Any], batched: Sequence[bool], size: int) -> Any:
    """The outputs of `vmap` of a jaxpr, most of which is one `while_loop`."""
    loop, places = _main_loop(closed.jaxpr), _places(closed, size)

    def turn(pool: _Pool) -> _Pool:
        chosen = jnp.minimum(pool.members, size - 1)
        own = [gather(x, chosen) if flag else x for x, flag in zip(inputs, batched, strict=True)]
        axes = [0 if flag else None for flag in batched]
        outputs, carry, goes_on = jax.vmap(
            lambda *given: _one_turn(closed, loop, *given), (axes, 0, 0)
        )(own, pool.carry, pool.is_new)
        ended = ~goes_on & (pool.members < size)
        # Each place has an index of its own beyond the end, where its outputs are dropped.
        homes = jnp.where(ended, pool.members, size + jnp.arange(places, dtype=jnp.int32))
        pairs = zip(pool.outputs, outputs, strict=True)
        outputs = [old.at[homes].set(new, mode="drop", unique_indices=True) for old, new in pairs]
        following = pool.begun + jnp.cumsum(ended, dtype=jnp.int32)
        members = jnp.where(ended, following - 1, pool.members)
        return _Pool(members, ended & (members < size), following[-1], carry, outputs)

    first = _Pool(
        members=jnp.arange(places, dtype=jnp.int32),
        is_new=jnp.ones(places, bool),
        begun=jnp.int32(places),
        carry=[jnp.zeros((places, *atom.aval.shape), atom.aval.dtype) for atom in loop.outvars],
        outputs=[jnp.zeros((size, *kind.shape), kind.dtype) for kind in closed.out_avals],
    )
    return lax.while_loop(lambda pool: pool.begun < size + places, turn, first).outputs


def _one_turn(closed: Any, loop: Any, inputs: list[Any], carry: list[Array], is_new: Array) -> Any:
    """The function with its loop cut to one turn from `carry`; the new carry; and the loop's test.

    What comes before and after the loop is short, and is simply done again.
    """
    test, body = (jaxpr_as_fun(loop.params[name]) for name in ("cond_jaxpr", "body_jaxpr"))
    middle = loop.params["cond_nconsts"]
    end, goes_on = middle + loop.params["body_nconsts"], None

    def apply(equation: Any, operands: list[Any]) -> list[Any]:
        nonlocal carry, goes_on
        if equation is not loop:
            return bind(equation, operands)
        carry = select(is_new, operands[end:], carry)
        (wanted,) = test(*operands[:middle], *carry)
        carry = select(wanted, list(body(*operands[middle:end], *carry)), carry)
        (goes_on,) = test(*operands[:middle], *carry)
        return carry

    return interpret(closed.jaxpr, [*closed.consts, *inputs], apply), carry, goes_on


def _main_loop(jaxpr: Any) -> Any:
    """The `while_loop` that holds over half of the equations, if there is one."""
    whole = sum(1 for _ in equations(jaxpr))
    loops = (each for each in jaxpr.eqns if each.primitive.name == "while")
    sizes = ((each, sum(1 for _ in equations(each.params["body_jaxpr"].jaxpr))) for each in loops)
    return next((each for each, size in sizes if 2 * size > whole), None)
