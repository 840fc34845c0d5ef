"""Constraints that are all taken for active, but cannot hold at once.

At a nearly singular vertex, a solve within its tolerance may end against one constraint too many.
δc hides that, for it lets each row miss a little, and every multiplier keeps its sign.
Exact rows would drive the multipliers on until one reached zero, and that constraint is not active.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.linalg.system import Factor, Pair, System
from objpen_jax._src.xla.kernels import inf_norm

# A solve takes about half the digits off whatever a step can mend, so little outlasts a few.
_MOST_SOLVES = 4
# A miss that a solve still cuts by this share is only slow to mend.
_LASTING = 0.1


class _Sifted(NamedTuple):
    solves: Array
    misses: Array
    """What is left of them."""
    mended: Array
    """By the last solve."""


def growth(system: System, factor: Factor, misses: Array, machine_eps: float) -> Array:
    """How the multipliers would change if δc did not excuse these `misses`.

    Each further solve would add what is left of a miss over its δc, in a geometric series.
    That is cut off where δc would fall below the row's rounding.
    """

    def sift(last: _Sifted) -> _Sifted:
        _, change = system.approximate(factor, (jnp.zeros_like(factor.diagonal), -last.misses))
        left = factor.delta_c * change
        return _Sifted(last.solves + 1, left, last.misses - left)

    _, left, mended = lax.while_loop(
        lambda last: (last.solves < _MOST_SOLVES) & (inf_norm(last.misses) > machine_eps),
        sift,
        _Sifted(jnp.int32(0), misses, misses),
    )
    lasting = (inf_norm(left) > machine_eps) & (jnp.abs(mended) < _LASTING * jnp.abs(left))
    decay = jnp.maximum(inf_norm(mended) / inf_norm(left), factor.delta_c)
    return jnp.where(lasting & (decay < _LASTING), left / factor.delta_c / decay, 0)


def first_to_vanish(values: Pair, changes: Pair, signed: Pair) -> tuple[Pair, Array]:
    """Which of the `signed` values the changes take to zero first, and the share that does it.

    The share is zero if the whole of the changes takes none there.
    """
    tiny = jnp.finfo(values[0].dtype).eps ** 2
    rows, sides = (
        jnp.where(flags & (change < 0), -change / jnp.maximum(value, tiny), 0)
        for value, change, flags in zip(values, changes, signed, strict=True)
    )
    fastest = jnp.maximum(inf_norm(rows), inf_norm(sides))
    limit = jnp.maximum(fastest, 1)
    return (rows >= limit, sides >= limit), jnp.where(fastest >= 1, 1 / limit, 0)
