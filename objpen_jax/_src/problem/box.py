"""The bounds on x: the paper's set Y, which no evaluated point leaves."""

import jax.numpy as jnp
from jax import Array


class Box:
    """Lower and upper bounds, stacked.

    `limits` has shape (2, n), or (0, n) for a problem without bounds, so that the
    arithmetic on bounds compiles to nothing there.
    """

    def __init__(self, limits: Array) -> None:
        self.limits = limits
        endless = jnp.full(limits.shape[1], jnp.inf, limits.dtype)
        self.lower = limits[0] if len(limits) else -endless
        self.upper = limits[1] if len(limits) else endless
        self.width = self.upper - self.lower
        self.fixed = self.width == 0
        # The sign of the direction that leads from each side into the box.
        self.inward = jnp.asarray([[1], [-1]], limits.dtype)[: len(limits)]
        # The sides that need a barrier.
        self.present = jnp.isfinite(limits) & ~self.fixed[None]

    def is_valid(self) -> Array:
        return jnp.all(
            (self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)
        )

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper) if len(self.limits) else x

    def distance(self, x: Array) -> Array:
        """How far x is from each side; 1 stands in where there is no side."""
        return jnp.where(self.present, self.inward * (x[None] - self.limits), 1)

    def positive_distance(self, x: Array, fallback: Array) -> Array:
        """A distance that rounds to zero would make a barrier infinite."""
        distance = self.distance(x)
        return jnp.where(distance > 0, distance, fallback)

    def along(self, step: Array) -> Array:
        """The change in `distance` that a step causes."""
        return jnp.where(self.present, self.inward * step[None], 0)

    def transposed(self, values: Array) -> Array:
        """The transpose of `along`: from a value for each side, one for each variable."""
        return self.total(self.inward * values)

    @staticmethod
    def total(sides: Array) -> Array:
        """The sum over the two sides, or "or" for booleans. XLA reduces a short axis slowly."""
        return sides[0] + sides[1] if len(sides) else jnp.zeros(sides.shape[1], sides.dtype)

    def beside(self, x: Array, move: Array) -> Array:
        """x + move, but the other way in each variable that it would take near a bound."""
        blocked = (x + 2 * move < self.lower) | (x + 2 * move > self.upper)
        return self.clip(x + jnp.where(blocked, -move, move))

    def interior(self, x: Array, margin: Array) -> Array:
        """The nearest point that is `margin` inside, or a quarter of the width if less."""
        margin = jnp.minimum(margin, self.width / 4)
        return self.clip(jnp.clip(x, self.lower + margin, self.upper - margin))
