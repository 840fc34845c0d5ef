"""What a row costs in G: p_ε(t) in function (16)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.penalty.settings import SETTINGS
from objpen_jax._src.problem.smoothing import smooth_plus


class Smoothed(NamedTuple):
    eps: Array

    def __call__(self, t: Array) -> Array:
        return smooth_plus(t, self.eps)

    def inverse_slope(self, slope: Array) -> Array:
        """The t at which p' equals `slope`."""
        depth = self.eps / 2 * jnp.log(2 * jnp.minimum(slope, 1 - slope))
        return jnp.where(slope > 1 / 2, -depth, depth)

    def next_estimate(self, old: Array, predicted: Array, machine_eps: float) -> Array:
        share = SETTINGS.estimate_share
        slopes = jnp.clip(predicted, share * old, 1 - share * (1 - old))
        return jnp.clip(slopes, machine_eps**2, 1 - machine_eps)
