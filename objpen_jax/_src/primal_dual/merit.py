"""The ℓ1 merit function of [NW] (19.26), and the choice of its weights.

    f - μ·Σ log d + Σ (weightᵢ / σ)·|tᵢ - aimᵢ|

Two things are our own, and take the place of a second-order correction ([WB], Section 2.4), which
would cost a further solve. Each row weighs only what its own multiplier does, and σ starts well
above 1, so that a step along a curved row is not refused. And each row is measured from where the
step aims it, so that it is not blamed for the error that δc causes.
"""

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import finite_or
from objpen_jax._src.primal_dual.settings import SETTINGS
from objpen_jax._src.problem.problem import Scales
from objpen_jax._src.xla.kernels import once


def next_row_weights(old: Array, multipliers: Array, scales: Scales) -> Array:
    """Powell's rule (1978): a row weighs its multiplier, and forgets a larger past by halves."""
    least = SETTINGS.least_row_weight * scales.objective / scales.rows
    wanted = finite_or(jnp.abs(multipliers), old) + least
    return jnp.maximum(wanted, (old + wanted) / 2)


def next_sigma(sigma: Array, increase: Array, decrease: Array) -> Array:
    """For a step's `increase` of the barrier objective and `decrease` of the violation.

    This is the penalty update of [NW] (18.36), in powers of two. σ is the parameter's inverse.
    """
    highest = jnp.maximum(SETTINGS.exact_weight, SETTINGS.descent_margin * decrease / increase)
    highest = jnp.where((increase > 0) & (decrease > 0), highest, jnp.inf)
    halvings = jnp.maximum(jnp.ceil(jnp.log2(sigma / highest)), 0)
    spare = sigma < jnp.minimum(highest / SETTINGS.weight_hysteresis, SETTINGS.most_weight)
    return once(finite_or(sigma * jnp.exp2(jnp.where(spare, 1, -halvings)), sigma))
