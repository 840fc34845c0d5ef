"""What earlier steps have taught about the next, in the manner of a trust region."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.newton.inertia import FIRST_DELTA_W
from objpen_jax._src.primal_dual.line_search import Search
from objpen_jax._src.primal_dual.settings import SETTINGS


class StepControl(NamedTuple):
    length: Array
    """The share of the last step that was taken."""
    short_steps: Array
    """How many in a row went next to nowhere."""
    last_delta_w: Array
    """The last inertia correction that was needed."""
    least_delta_w: Array
    curvature_step: Array
    """The length of the next move along negative curvature."""
    merit_weights: Array
    sigma: Array
    """The weight of f in the merit."""
    has_backtracked: Array
    """In any step of this phase."""

    @classmethod
    def fresh(cls, rows: Array) -> "StepControl":
        one = jnp.ones((), rows.dtype)
        return cls(
            length=one,
            short_steps=jnp.int32(0),
            last_delta_w=FIRST_DELTA_W * one,
            least_delta_w=0 * one,
            curvature_step=one,
            merit_weights=jnp.zeros_like(rows),
            sigma=SETTINGS.most_weight * one,
            has_backtracked=jnp.asarray(False),
        )

    def after(
        self, delta_w: Array, curvature: Array, found: Search, travel: Array, along_curvature: Array
    ) -> "StepControl":
        """A step that was cut short gets more δw the next time, as in Levenberg's method."""
        mistrusted = ~found.accepted | (found.length < SETTINGS.short_step * found.longest)
        short = (found.length < SETTINGS.short_step) & (travel < SETTINGS.short_travel)
        growth = jnp.where(
            found.accepted, SETTINGS.growth_after_short, SETTINGS.growth_after_failure
        )
        # This δw would have cut the step as the line search did. In a valley whose `curvature` is
        # tiny, more would stop all progress.
        enough = jnp.fmin(curvature / found.length, FIRST_DELTA_W)
        reach = SETTINGS.growth_after_short * found.length * self.curvature_step
        reach = jnp.clip(reach, SETTINGS.least_curvature_step, 1)
        return self._replace(
            length=found.length,
            short_steps=jnp.where(short, self.short_steps + 1, 0),
            last_delta_w=jnp.where(delta_w > 0, delta_w, self.last_delta_w),
            least_delta_w=jnp.where(mistrusted, jnp.maximum(growth * delta_w, enough), 0),
            curvature_step=jnp.where(along_curvature, reach, self.curvature_step),
            has_backtracked=self.has_backtracked | (found.trials > 1),
        )
