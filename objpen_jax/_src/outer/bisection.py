"""Steps 1, 3 and 4 of the paper's Algorithm 7: the bracket [a, b], and M inside it.

M sets σ = (f - M)/w, the weight of f against the rows. The paper minimises G before it moves M.
Here the model of one step decides, which costs no evaluation and wastes no step.

The solve is local, so either end of the bracket is a claim that a later point may refute. A
refuted end is dropped.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.xla.kernels import once

# A fresh M lies this many times f's size below f, so that σ hardly changes as f does.
_DEPTH = 1e3
# With M within this many steps' worth of f, the square in G would hold f where it is.
_NEAR = 10.0
# σ at a fresh M. Above 1, f may buy its decrease with violations that later steps remove.
_LOOSEST = 20.0
# At σ up to this, rows that weigh what their multipliers do always prevail over f.
_EXACT = 0.5


class Bracket(NamedTuple):
    lower: Array
    """a, or -∞."""
    upper: Array
    """b, or ∞."""
    target: Array
    """M."""
    width: Array
    """w."""

    def weight(self, value: Array) -> Array:
        """σ."""
        return (value - self.target) / self.width


def _around(lower: Array, upper: Array, target: Array, width: Array) -> Bracket:
    ends = jnp.where(lower <= target, lower, -jnp.inf), jnp.where(target <= upper, upper, jnp.inf)
    return Bracket(*ends, target, width)


def _far_below(value: Array, size: Array) -> Array:
    return value - _DEPTH * jnp.maximum(size, jnp.abs(value))


def open_bracket(lower: Array, upper: Array, value: Array, size: Array) -> Bracket:
    """Step 1: the midpoint of a given bracket, if that is well below f; or else far below f."""
    midpoint = (lower + upper) / 2
    usable = jnp.isfinite(midpoint) & (value - midpoint > size + jnp.abs(value) / _DEPTH)
    target = jnp.where(usable, midpoint, _far_below(jnp.minimum(value, upper), size))
    return _around(lower, upper, target, (value - target) / _LOOSEST)


def move(
    bracket: Bracket, value: Array, size: Array, feasible: Array, cost: Array, gain: Array
) -> Bracket:
    """M for a step that adds `cost` to f and the barrier, and takes `gain` off the rows."""
    upper = jnp.where(feasible, jnp.minimum(bracket.upper, value), bracket.upper)
    # Step 3: f has come within reach of M, so a lower level is opened.
    size = jnp.maximum(size, jnp.abs(cost) + jnp.abs(gain))
    reached = once(value - bracket.target < jnp.maximum(_NEAR * size, bracket.width * _EXACT / 8))
    target = jnp.where(reached, _far_below(value, size), bracket.target)
    width = jnp.where(reached, (value - target) / _LOOSEST, bracket.width)

    # Step 4: while the step would not lower G by a margin, M is too low. It becomes a, and M goes
    # halfway to f.
    weight = (value - target) / width
    highest = jnp.where((cost > 0) & (gain > 0), jnp.maximum(_EXACT, 0.9 * gain / cost), jnp.inf)
    halvings = jnp.maximum(jnp.ceil(jnp.log2(weight / highest)), 0)
    # With room to spare, the last rise is taken back.
    halvings = once(jnp.where(weight < jnp.minimum(highest / 4, _LOOSEST), -1, halvings))
    gap = (value - target) * jnp.exp2(-halvings)
    lower = jnp.where(halvings > 0, value - 2 * gap, bracket.lower)
    return _around(lower, upper, jnp.where(halvings == 0, target, value - gap), width)
