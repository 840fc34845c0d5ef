"""The region that is searched, mapped on to the unit cube."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.problem.box import Box
from objpen_jax._src.search.settings import SETTINGS


class Space(NamedTuple):
    """Members are drawn in the cube. Where a side is no bound, they may leave it."""

    box: Box
    corner: Array
    width: Array

    @classmethod
    def around(cls, box: Box, start: Array) -> "Space":
        centre = box.clip(start)
        reach = SETTINGS.window * jnp.maximum(jnp.abs(centre), 1)
        bounded = jnp.isfinite(box.width)
        lower = jnp.where(bounded, box.lower, box.clip(centre - reach))
        upper = jnp.where(bounded, box.upper, box.clip(centre + reach))
        return cls(box, corner=lower, width=upper - lower)

    def point(self, member: Array) -> Array:
        return self.box.clip(self.corner + self.width * member)

    def member(self, x: Array) -> Array:
        return (x - self.corner) / jnp.where(self.width > 0, self.width, 1)

    def limits(self) -> tuple[Array, Array]:
        """The bounds on a member."""
        lower, upper = self.member(self.box.lower), self.member(self.box.upper)
        margin = jnp.where(self.width > 0, SETTINGS.margin, 0)
        return lower + margin, upper - margin

    def reflected(self, member: Array) -> Array:
        """Clipping alone would pile members up on the bounds."""
        lower, upper = self.limits()
        member = jnp.where(member < lower, 2 * lower - member, member)
        return jnp.clip(jnp.where(member > upper, 2 * upper - member, member), lower, upper)
