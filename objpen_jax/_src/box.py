"""The bounds on x: the paper's set Y, which no evaluated point leaves."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Box(NamedTuple):
    """Lower and upper bounds, stacked.

    `limits` has shape (2, n), or (0, n) for a problem without bounds, so that the
    arithmetic on bounds compiles to nothing there.
    """

    limits: Array

    @property
    def lower(self) -> Array:
        return jnp.max(self.limits[:1], axis=0, initial=-jnp.inf)

    @property
    def upper(self) -> Array:
        return jnp.min(self.limits[1:], axis=0, initial=jnp.inf)

    @property
    def inward(self) -> Array:
        """The sign of the direction that leads from each side into the box."""
        return jnp.asarray([[1], [-1]], self.limits.dtype)[: len(self.limits)]

    @property
    def fixed(self) -> Array:
        return self.lower == self.upper

    @property
    def present(self) -> Array:
        """The sides that need a barrier."""
        return jnp.isfinite(self.limits) & ~self.fixed[None]

    def is_valid(self) -> Array:
        return jnp.all(
            (self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)
        )

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper) if len(self.limits) else x

    def distance(self, x: Array) -> Array:
        """How far x is from each side; 1 stands in where there is no side."""
        return jnp.where(self.present, self.inward * (x[None] - self.limits), 1)

    def along(self, step: Array) -> Array:
        """The change in `distance` that a step causes."""
        return jnp.where(self.present, self.inward * step[None], 0)

    def push(self, forces: Array) -> Array:
        """The transpose of `along`: the net inward push of a force on each side."""
        return jnp.sum(self.inward * forces, axis=0)

    def interior(self, x: Array, margin: Array) -> Array:
        """The nearest point that is `margin` inside, or a quarter of the width if less."""
        margin = jnp.minimum(margin, (self.upper - self.lower) / 4)
        return self.clip(jnp.clip(x, self.lower + margin, self.upper - margin))
