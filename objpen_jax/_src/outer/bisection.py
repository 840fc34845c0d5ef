"""Steps 1, 3 and 4 of the paper's Algorithm 7: the bracket [a, b] and the next M.

Step 2, minimising G, is the inner solver's. A level ends in one of three ways:

- reached (Step 3): f came down to M with nothing violated, so b falls to M;
- too low (Step 4): a row stays violated although it pushes back at full strength, so a
  rises to M;
- exact (the end of Step 4): the rows hold f above M, so M stays and ε shrinks.

The inner minimisers are local and loose, so either end of the bracket is a claim that a
later level may refute. A refuted end is dropped and found again.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# The first M lies this many of f's own sizes below f.
_WIDE_GAP = 100.0
# M stays this far below f, or the square in G would hold f where it is.
_LEAST_GAP = 1.0


class Outcome(NamedTuple):
    """How a level ended. At most one of these holds; none does if it was cut short."""

    reached: Array
    too_low: Array
    exact: Array


class Bracket(NamedTuple):
    """The ends a and b, which are infinite while unknown, and the level M."""

    lower: Array
    upper: Array
    target: Array
    was_reached: Array
    """Whether the level before this one was reached."""


def far_below(value: Array, size: Array) -> Array:
    return value - _WIDE_GAP * jnp.maximum(size, jnp.abs(value))


def least_gap(value: Array, size: Array) -> Array:
    return _LEAST_GAP * size + 1e3 * jnp.finfo(value.dtype).eps * jnp.abs(value)


def open_bracket(lower: Array, upper: Array, value: Array, size: Array) -> Bracket:
    """Step 1: the midpoint of a given bracket, or else a level far below f."""
    midpoint = (lower + upper) / 2
    below = far_below(jnp.minimum(value, upper), size)
    usable = lower < value - least_gap(value, size)
    alone = jnp.where(usable, jnp.maximum(lower, below), below)
    target = jnp.where(jnp.isfinite(midpoint), midpoint, alone)
    return Bracket(jnp.where(lower <= target, lower, -jnp.inf), upper, target, jnp.asarray(False))


def narrow(
    bracket: Bracket, outcome: Outcome, value: Array, size: Array, feasible: Array, aim: Array
) -> Bracket:
    """Steps 3 and 4, for a level that ended with f = `value`.

    `aim` is the M at which the multipliers predict an exact level, and `size` is f's scale.
    """
    # Step 3. Any feasible value bounds the optimum too. Theorem 3 puts f below the
    # optimum after any other level, which refutes an upper end that lies beneath it.
    upper = jnp.where(outcome.reached | (value <= bracket.upper), bracket.upper, jnp.inf)
    upper = jnp.where(outcome.reached | feasible, jnp.minimum(upper, value), upper)
    midpoint = (bracket.lower + upper) / 2
    # Two levels reached in a row suggest that the lower end is wrong.
    trusted = jnp.isfinite(midpoint) & ~bracket.was_reached
    lowered = jnp.where(trusted, midpoint, far_below(value, size))

    # Step 4. M rises toward f, by the aim where that is inside the bracket.
    lower = jnp.where(outcome.too_low | outcome.exact, bracket.target, bracket.lower)
    raised = jnp.where(aim > bracket.target, aim, (bracket.target + value) / 2)

    target = jnp.where(outcome.too_low, raised, bracket.target)
    target = jnp.where(outcome.reached, lowered, target)
    target = jnp.minimum(target, jnp.minimum(value, upper) - least_gap(value, size))
    return Bracket(jnp.where(lower <= target, lower, -jnp.inf), upper, target, outcome.reached)
