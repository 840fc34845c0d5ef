"""The rows' terms in the restoration phase, where the merit is the weighted violation itself.

[WB] (30) adds elastic variables under the barrier. Here they are eliminated, which rounds off each
|t| and bounds each multiplier by its weight.
"""

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.linalg.system import Pair
from objpen_jax._src.primal_dual.settings import SETTINGS
from objpen_jax._src.solve.state import Restoration


def magnitude(phase: Restoration, residual: Array, mu: Array) -> Array:
    """|t|, which is rounded off in this phase, so that a step can follow a curved row."""
    rounded = jnp.sqrt(residual**2 + (mu / phase.weights) ** 2)
    return jnp.where(phase.active, rounded, jnp.abs(residual))


def row_equations(
    weights: Array, residual: Array, size: Array, multipliers: Array, machine_eps: float
) -> Pair:
    """Of weight·t = multiplier·|t|: how t changes with the multiplier, and the residual."""
    spare = weights - multipliers * residual / size
    spare = jnp.maximum(spare, machine_eps**SETTINGS.boundary.gap_power * weights)
    return size / spare, (weights * residual - multipliers * size) / spare


def limited(phase: Restoration, old: Array, new: Array) -> Array:
    """New multipliers, which keep the fraction-to-the-boundary rule toward ±weights."""
    ends = (
        old + SETTINGS.boundary.least_tau * (end - old) for end in (-phase.weights, phase.weights)
    )
    return jnp.where(phase.active, jnp.clip(new, *ends), new)
