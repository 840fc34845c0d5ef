"""How a member is varied, or recombined with others, before it descends again.

Most of the gain over random starts comes from varying good minima, as in monotonic basin hopping
(Leary 2000). Which move pays depends on the problem, so each is drawn by its recent success.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from objpen_jax._src.search.settings import SETTINGS

MOVES = ("shake", "nudge", "redraw", "relocate", "swap", "cross", "splice", "difference")
# Random numbers that a move needs for itself, besides those for each variable.
_NUMBERS = 10


class Draws(NamedTuple):
    """The random numbers of one generation, a row for each member."""

    uniform: Array
    chances: Array
    normal: Array
    numbers: Array

    @classmethod
    def of(cls, key: Array, like: Array) -> "Draws":
        """All from one call, since each call of the generator is slow to compile."""
        count, size = like.shape
        drawn = jax.random.uniform(key, (count, 3 * size + _NUMBERS), like.dtype)
        uniform, chances, quantiles, numbers = jnp.split(drawn, size * np.arange(1, 4), axis=1)
        # A logistic variable serves for a normal one, and has the heavier tails.
        quantiles = jnp.clip(quantiles, SETTINGS.margin, 1 - SETTINGS.margin)
        return cls(uniform, chances, jax.scipy.special.logit(quantiles) / 2, numbers)


def log_uniform(share: Array, least: float, most: float) -> Array:
    return least * (most / least) ** share


def choose(share: Array, success: Array) -> Array:
    """The number of a move, for a uniform `share`: probability matching (Goldberg 1990)."""
    even = SETTINGS.least_share / len(MOVES)
    odds = even + (1 - SETTINGS.least_share) * success / jnp.sum(success)
    return jnp.sum(jnp.cumsum(odds)[:-1] <= share)


def vary(member: Array, population: Array, move: Array, draws: Draws) -> Array:
    """`draws` is one row. Its first four numbers are the caller's."""
    size, index = member.size, jnp.arange(member.size)
    strength, length, first, second, one, other = draws.numbers[4:]

    def whole(share: Array, count: Array | int) -> Array:
        return (share * count).astype(index.dtype)

    shake = log_uniform(strength, SETTINGS.least_shake, SETTINGS.most_shake) * draws.normal
    few = (draws.chances < SETTINGS.further_variables * one / size) | (index == whole(first, size))
    length = 1 + whole(length, min(SETTINGS.longest_block, size))
    here, there = (length * whole(share, size // length) for share in (first, second))
    in_here, in_there = ((index >= start) & (index < start + length) for start in (here, there))
    swapped = index + jnp.where(in_here, there - here, jnp.where(in_there, here - there, 0))
    mate, third = (population[whole(share, len(population))] for share in (one, other))
    crossed = draws.chances < strength / 2
    return jnp.stack(
        [
            member + shake,
            jnp.where(few, member + shake, member),
            jnp.where(few, draws.uniform, member),
            jnp.where(in_here, draws.uniform, member),
            member[swapped],
            jnp.where(crossed, mate, member),
            jnp.where((index < here) ^ (index < there), mate, member),
            # As in differential evolution (Storn and Price 1997).
            jnp.where(crossed | few, member + mate - third, member),
        ]
    )[move]
