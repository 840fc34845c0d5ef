"""Damping the model until its Hessian is positive definite and its step fits the radius."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import dot, finite_or, largest
from objpen_jax._src.inner.protocol import Model

_MOST_ATTEMPTS = 40
_GROWTH = 5
_DECAY = 4
_ESCAPE = 0.1


class Attempt(NamedTuple):
    number: Array
    accepted: Array
    indefinite: Array
    """Whether this or an earlier attempt met negative curvature."""
    damping: Array
    step: Array
    factor: Any

    def near_saddle(self, model: Model) -> Array:
        """Whether negative curvature promises more than the step does."""
        return self.indefinite & (-dot(model.gradient, self.step) < _ESCAPE * self.damping)


def damped_step(
    model: Model, solve: Callable[[Array], tuple[Array, Any]], blank_factor: Any, hint: Array
) -> tuple[Attempt, Array]:
    """Try no damping, and then more and more, starting near what was last needed.

    `solve(damping)` returns the step, which is not finite if the damped Hessian is not
    positive definite, and anything that later solves can reuse. `hint` is the last damping
    that was needed, relative to the model's unit, and its update is returned too.
    """

    def retry(last: Attempt) -> Attempt:
        step, factor = solve(last.damping)
        definite, length = jnp.all(jnp.isfinite(step)), largest(step)
        accepted = definite & (length <= model.radius)
        # The damping at which the model, taken along this step, is least at half the radius.
        heading = step / length
        shortening = -2 * dot(model.gradient, heading) / (dot(heading, heading) * model.radius)
        growth = jnp.where(last.number > 6, 100, _GROWTH)
        raised = jnp.where(
            definite,
            jnp.maximum(2 * last.damping, finite_or(shortening, 0)),
            jnp.maximum(growth * last.damping, hint * model.unit / _DECAY),
        )
        damping = jnp.where(accepted, last.damping, raised)
        return Attempt(
            last.number + 1, accepted, last.indefinite | ~definite, damping, step, factor
        )

    # A gradient that is not finite would fail every attempt, and hold up a whole batch.
    hopeless = ~jnp.all(jnp.isfinite(model.gradient))
    no, zero = jnp.asarray(False), jnp.zeros_like(model.unit)
    found = lax.while_loop(
        lambda last: ~last.accepted & (last.number < _MOST_ATTEMPTS),
        retry,
        Attempt(jnp.int32(0), hopeless, no, zero, model.gradient, blank_factor),
    )
    needed = jnp.maximum(found.damping / model.unit, 1e-12)
    return found, jnp.where((found.number > 1) & found.accepted, needed, hint)
