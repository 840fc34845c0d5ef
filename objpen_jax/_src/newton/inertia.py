"""Inertia correction: adding δw·I to the Hessian until the step is a direction of descent.

This is Algorithm IC of Wächter and Biegler (2006), Section 3.1, with their factors 1/3 and 8.
Our δc is always positive, so only δw is searched for.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import when
from objpen_jax._src.linalg.system import Answer, Factor, NegativeCurvature, Pair, System
from objpen_jax._src.xla.kernels import inf_norm

# Enough to cross the whole range of the numbers.
_MOST_ATTEMPTS = 30
# The δw that is needed changes slowly, so the search starts just below the last and grows
# gently. After `_GENTLE_ATTEMPTS` it was evidently far off.
_DECAY, _GROWTH, _GENTLE_ATTEMPTS = 3, 8, 4
# With a radius, δw grows by this much more than the step is too long.
_PAST_EDGE = 1.5
# A δw that barely changes a well-scaled step.
FIRST_DELTA_W = 1e-3


class Attempt(NamedTuple):
    """One factorisation, and the solve with it."""

    number: Array
    accepted: Array
    delta_w: Array
    answer: Answer
    factor: Factor
    aims: Any = None
    """What a `Corrector` has chosen."""

    @property
    def indefinite(self) -> Array:
        """Whether an earlier attempt met negative curvature."""
        return self.number > 1


class Corrector(Protocol):
    """It chooses the right side once the factor is known."""

    @property
    def usual(self) -> Any: ...

    def aims(self, system: System, factor: Factor, delta_w: Array) -> Any: ...

    def right(self, aims: Any) -> Pair: ...


class Equations(NamedTuple):
    """What goes with a `System`'s H and J, and where the search for δw begins."""

    diagonal: Array
    delta_c: Array
    right: Pair
    least_delta_w: Array | float = 0.0
    last_delta_w: Array | float = FIRST_DELTA_W
    radius: Array | None = None
    corrector: Corrector | None = None


def corrected_step(system: System, equations: Equations) -> Attempt:
    """Try the least δw, and then more and more, from near the last that was needed.

    With a radius, δw also rises until the step is within it, as in the method of Levenberg and
    Marquardt. It stops at 1, since a step that the rows demand would not shrink.
    """
    diagonal, delta_c, right, _, last_delta_w, radius, corrector = equations
    # The δw that a radius needs may fall by orders of magnitude from step to step.
    decay = _DECAY if radius is None else _GROWTH**2

    def retry(last: Attempt) -> Attempt:
        factor = system.factor(diagonal + last.delta_w, delta_c)
        aims = corrector and corrector.aims(system, factor, last.delta_w)
        answer = system.solve(factor, corrector.right(aims) if corrector else right)
        size = inf_norm(answer.step)
        accepted = jnp.isfinite(size)
        growth = jnp.where(last.number > _GENTLE_ATTEMPTS, _GROWTH**2, _GROWTH)
        if radius is not None:
            # A step shrinks no faster than δw grows, so this lands near the region's edge.
            edge = jnp.where(last.number > _GENTLE_ATTEMPTS, growth, _PAST_EDGE) * size / radius
            growth = jnp.where(accepted, jnp.minimum(edge, _GROWTH**2), growth)
            accepted &= (size <= radius) | (last.delta_w >= 1)
        raised = jnp.maximum(growth * last.delta_w, last_delta_w / decay)
        return Attempt(
            number=last.number + 1,
            accepted=accepted,
            delta_w=jnp.where(accepted, last.delta_w, raised),
            answer=answer,
            factor=factor,
            aims=aims,
        )

    return lax.while_loop(
        lambda last: ~last.accepted & (last.number < _MOST_ATTEMPTS),
        retry,
        unsolved(system, equations),
    )


def unsolved(system: System, equations: Equations) -> Attempt:
    diagonal, delta_c, right, least, *_, corrector = equations
    # A right side that is not finite would fail every attempt, and hold up a whole batch.
    hopeless = ~jnp.isfinite(inf_norm(*right))
    return Attempt(
        number=jnp.int32(0),
        accepted=hopeless,
        delta_w=jnp.asarray(least, diagonal.dtype),
        answer=Answer(step=right[0] + jnp.nan, multipliers=right[1], accurate=~hopeless),
        factor=jax.tree.map(jnp.zeros_like, jax.eval_shape(system.factor, diagonal, delta_c)),
        aims=corrector and corrector.usual,
    )


def find_negative_curvature(
    system: System, attempt: Attempt, free: Array, wanted: Array
) -> NegativeCurvature:
    """A direction of negative curvature, or zero. A factorisation has shown if there is one."""
    none = NegativeCurvature(jnp.zeros_like(attempt.answer.step), jnp.zeros_like(attempt.delta_w))
    wanted &= attempt.indefinite | (attempt.delta_w > 0) | (not system.factorises)
    return when(
        wanted, lambda: system.negative_curvature(attempt.factor, attempt.delta_w, free), none
    )
