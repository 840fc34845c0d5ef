"""The bracket [a, b] on the optimal value, and the level M inside it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Bracket(NamedTuple):
    lower: Array
    """a, or -∞."""
    upper: Array
    """b, or ∞."""
    target: Array
    """M."""

    def without_refuted_ends(self) -> "Bracket":
        """A solve is local, so an end is a claim, which M may have had to pass."""
        return self._replace(
            lower=jnp.where(self.lower <= self.target, self.lower, -jnp.inf),
            upper=jnp.where(self.target <= self.upper, self.upper, jnp.inf),
        )
