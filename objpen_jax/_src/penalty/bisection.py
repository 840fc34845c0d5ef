"""Steps 1, 3 and 4: the bracket [a, b], and M inside it."""

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.solve.bracket import Bracket


def with_level(lower: Array, upper: Array, aim: Array, fallback: Array) -> Bracket:
    """M is the `aim` if that is inside the bracket, or else the midpoint, if there is one."""
    midpoint = (lower + upper) / 2
    target = jnp.where(jnp.isfinite(midpoint), midpoint, fallback)
    target = jnp.where((lower < aim) & (aim < upper), aim, target)
    return Bracket(lower=lower, upper=upper, target=target).without_refuted_ends()


def narrowed(bracket: Bracket, reached: Array, too_low: Array) -> tuple[Array, Array]:
    """The ends a and b after a level."""
    upper = jnp.where(reached, bracket.target, bracket.upper)  # Step 3
    lower = jnp.where(too_low, bracket.target, bracket.lower)  # Step 4
    return lower, upper
