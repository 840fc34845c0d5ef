"""Which variable to branch on: the one whose branches have so far raised f the most.

These are the pseudocosts of Bénichou and others (1971), with the product rule of Achterberg (2007).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.integer.pool import Branch

# A side that seems free counts as this share of the mean, so that the other still decides.
_LEAST_SHARE = 0.3


class Pseudocosts(NamedTuple):
    rises: Array
    """For a move down and a move up in each variable: the sum of f's rises per rank."""
    counts: Array

    def after(self, branch: Branch, rise: Array) -> "Pseudocosts":
        sides = jnp.stack([branch.move < 0, branch.move > 0]) & jnp.isfinite(rise)
        chosen = sides[:, None] & (jnp.arange(self.rises.shape[1]) == branch.variable)[None]
        per_rank = jnp.maximum(rise, 0) / jnp.abs(branch.move)
        return Pseudocosts(self.rises + jnp.where(chosen, per_rank, 0), self.counts + chosen)

    def scores(self, fractions: Array) -> Array:
        """A branch that has not been tried is taken to be an average one."""
        mean = jnp.sum(self.rises) / jnp.sum(self.counts)
        shares = self.rises / self.counts / mean
        shares = jnp.where(jnp.isfinite(shares), jnp.maximum(shares, _LEAST_SHARE), 1)
        return shares[0] * fractions * shares[1] * (1 - fractions)
