"""What a row costs in G: p_ε(g) in function (16), or g₊ᵖ in function (4).

Newton's step uses the secant of the slope, toward a running estimate of it, in place of the
curvature. That sees a kink before the step hits it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.problem.smoothing import slope_and_secant, smooth_plus

# An estimate goes at most this near to a limit of the slope, as a share of where it was.
_DUAL_FRACTION = 0.05


class Smoothed(NamedTuple):
    smoothing: Array
    machine_eps: float

    def cost(self, rows: Array) -> Array:
        return smooth_plus(rows, self.smoothing)

    def slopes_and_secants(self, rows: Array, estimate: Array) -> tuple[Array, Array]:
        return slope_and_secant(rows, self.smoothing, estimate)

    def next_estimate(self, old: Array, predicted: Array) -> Array:
        slopes = jnp.clip(predicted, _DUAL_FRACTION * old, 1 - _DUAL_FRACTION * (1 - old))
        return jnp.clip(slopes, self.machine_eps**2, 1 - 4 * self.machine_eps)


class Power(NamedTuple):
    power: Array
    machine_eps: float

    def cost(self, rows: Array) -> Array:
        return jnp.maximum(rows, 0) ** self.power

    def slopes_and_secants(self, rows: Array, estimate: Array) -> tuple[Array, Array]:
        slopes = self.power * jnp.maximum(rows, 0) ** (self.power - 1)
        matching = jnp.maximum(
            (estimate / self.power) ** (1 / (self.power - 1)), self.machine_eps**4
        )
        run, tangent = rows - matching, (self.power - 1) * estimate / matching
        return slopes, jnp.where(jnp.abs(run) <= matching / 100, tangent, (slopes - estimate) / run)

    def next_estimate(self, old: Array, predicted: Array) -> Array:
        return jnp.maximum(predicted, jnp.maximum(_DUAL_FRACTION * old, self.machine_eps))
