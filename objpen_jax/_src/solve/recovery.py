"""Moving x without a step: into the bounds at the start, and away from NaN."""

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import probes
from objpen_jax._src.problem import scaling
from objpen_jax._src.problem.box import Box
from objpen_jax._src.problem.problem import Scales
from objpen_jax._src.solve.settings import SHARED


def pushed_inside(box: Box, x: Array, least_scale: Array, share: Array | float) -> Array:
    """The bound push of Wächter and Biegler (2006), Section 3.6, by a `share` of x's scale."""
    return box.interior(x, share * scaling.variable_scale(box, box.clip(x), least_scale))


def positive_distance(box: Box, x: Array, fallback: Array) -> Array:
    """To each bound. One that rounds to zero would make a barrier infinite."""
    distance = box.distance(x)
    return jnp.where(distance > 0, distance, fallback)


def retreat(
    box: Box, x: Array, last_finite: Array, scales: Scales, retreats: Array, at_start: Array
) -> Array:
    """Leave a point that gave NaN: back toward the last good one, or aside from the start."""
    sense = jnp.where(retreats % 2 == 0, -1, 1)
    length = SHARED.first_perturbation / 2 * sense * (1 << retreats).astype(x.dtype)
    aside = last_finite + length * scales.variables * probes(1, x)[0]
    aside = box.interior(aside, SHARED.bound_push * scales.variables)
    return jnp.where(at_start, aside, box.clip((x + last_finite) / 2))
