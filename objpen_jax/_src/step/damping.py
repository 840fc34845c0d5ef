"""What earlier steps have taught about the next, in the manner of a trust region."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from objpen_jax._src.newton.inertia import FIRST_DELTA_W
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.step.line_search import Found
from objpen_jax._src.step.settings import STEP


class Damping(NamedTuple):
    last_delta_w: Array
    """The last inertia correction that was needed."""
    least_delta_w: Array
    """For a step with exact curvature."""
    radius: Array
    """For one with Gauss-Newton's, as a share of each scale."""
    curvature_step: Array
    """The length of the next move along negative curvature."""

    @classmethod
    def first(cls, dtype: np.dtype) -> "Damping":
        return cls(
            *(jnp.full((), each, dtype) for each in (FIRST_DELTA_W, 0, STEP.first_radius, 1))
        )

    def after(self, delta_w: Array, curvature: Array, found: Found, memory: float) -> "Damping":
        """A step that was cut short gets more δw the next time, as in Levenberg's method.

        Each whole step keeps the share `memory` of that floor, as in Marquardt (1963). `curvature`
        is that along the step, for a length of 1.
        """
        mistrusted = ~found.accepted | (found.length < SHARED.short_step * found.longest)
        growth = jnp.where(found.accepted, STEP.growth_after_short, STEP.growth_after_failure)
        # This δw would have cut the step as the line search did. In a valley whose curvature is
        # tiny, more would stop all progress.
        enough = jnp.fmin(curvature / found.length, FIRST_DELTA_W)
        floor = jnp.zeros_like(delta_w)
        if memory:
            floor = jnp.where(self.least_delta_w > STEP.least_floor, self.least_delta_w, 0)
            floor *= jnp.where(found.was_cut, 1, memory)
        reach = STEP.growth_after_short * found.length * self.curvature_step
        reach = jnp.clip(reach, STEP.least_curvature_step, 1)
        return Damping(
            last_delta_w=jnp.where(delta_w > 0, delta_w, self.last_delta_w),
            least_delta_w=jnp.where(mistrusted, jnp.maximum(growth * delta_w, enough), floor),
            radius=self.radius,
            curvature_step=jnp.where(found.turned, reach, self.curvature_step),
        )

    def with_radius_after(self, found: Found) -> "Damping":
        travel = found.travel
        cut = jnp.maximum(travel, self.radius / STEP.most_radius_cut)
        # A step of several scales shows a valley that is straight, and may be very long.
        grown = jnp.maximum(
            jnp.minimum(2 * self.radius, 1), jnp.clip(travel, 2, SHARED.most_move) * travel
        )
        radius = jnp.where(found.trials > 1, cut, jnp.maximum(self.radius, grown))
        return self._replace(radius=radius)
