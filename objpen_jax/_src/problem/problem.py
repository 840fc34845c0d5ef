"""The problem as the solver sees it: one flat vector, one objective, one vector of rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.problem.box import Box
from objpen_jax._src.problem.function import Function


class Problem(NamedTuple):
    """Minimise `objective` over `box`, with `rows` at most zero or, where marked, zero."""

    objective: Function
    rows: Function
    is_equality: Array
    box: Box
    rounding: float
    """The machine epsilon of the coarsest type among x and the functions' values."""

    def violations(self, rows: Array) -> Array:
        return jnp.where(self.is_equality, jnp.abs(rows), jnp.maximum(rows, 0))

    def signed(self, slope: Array) -> Array:
        """A row's share of ∇G from p', since an equality costs p_ε(t) + p_ε(-t)."""
        return jnp.where(self.is_equality, 2 * slope - 1, slope)

    def unsigned(self, share: Array) -> Array:
        """The inverse of `signed`."""
        return jnp.where(self.is_equality, (share + 1) / 2, share)


class WarmStart(NamedTuple):
    """What an earlier solve hands on, flattened."""

    usable: Array
    target: Array
    multipliers: Array
    bound_multipliers: Array


class Settings(NamedTuple):
    """The numbers that steer a solve. All are traced, so changing one never recompiles."""

    tolerance: Array
    max_steps: Array
    bracket: tuple[Array, Array]
    warm_start: WarmStart | None
    constants: tuple[Array, ...] = ()
    """Whatever else a `Scheme` needs."""
