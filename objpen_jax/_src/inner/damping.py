"""Newton's step, damped until G's Hessian is positive definite."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import when
from objpen_jax._src.inner.penalty import Penalty
from objpen_jax._src.linalg.system import Answer, Escape, Factor, Pair, System
from objpen_jax._src.xla.kernels import largest

# Enough to cross the whole range of the numbers.
_MOST_ATTEMPTS = 30
# The damping that is needed changes slowly, so the search starts just below the last and grows
# gently. After `_GENTLE_ATTEMPTS` it was evidently far off.
_DECAY, _GROWTH, _GENTLE_ATTEMPTS = 3, 8, 4
# A damping that barely changes a well-scaled step.
SLIGHT = 1e-3
# A constraint is in no danger while this share of its scale is left, so the barrier is not needed.
_FAR = 0.25
# A dragged variable goes about the inverse of this, as a share of its scale, in one step.
_DRAG = 100.0


class Attempt(NamedTuple):
    number: Array
    accepted: Array
    damping: Array
    answer: Answer
    factor: Factor

    @property
    def indefinite(self) -> Array:
        """Whether an earlier attempt met negative curvature."""
        return self.number > 1


def drag(penalty: Penalty, relaxation: Array | None) -> Array:
    """A damping for each variable that distant constraints would push uphill in f.

    Their barrier could carry it on to a plateau, where f no longer feels it and the KKT test
    passes. A decay rate that starts too high is one such variable. One that is near a bound, or
    in an equality or a violated row, has reason to move against f.
    """
    problem, derivatives, iterate = penalty.problem, penalty.derivatives, penalty.iterate
    level, box, (scale, unit, rows) = penalty.level, problem.box, penalty.scales
    distant = ~problem.is_equality & (-derivatives.rows > _FAR * rows)
    push = box.push(penalty.walls / iterate.distance)
    push -= derivatives.backward(jnp.where(distant, level.barrier / iterate.slack, 0))
    slope = derivatives.gradient
    uphill = jnp.sign(slope) * push > jnp.abs(slope)
    near = box.total(box.present & (iterate.distance < _FAR * scale[None])) != 0
    demanding = problem.is_equality | (derivatives.rows > 0)
    tied = derivatives.column_sizes(demanding.astype(scale.dtype)) != 0
    # A relaxed solution is where the barrier puts it.
    excess = level.weight * (level.barrier - (0 if relaxation is None else relaxation)) / unit
    return jnp.where(uphill & ~near & ~tied, _DRAG * excess, 0)


def damped_step(
    system: System, diagonal: Array, softness: Array, right: Pair, least: Array, hint: Array
) -> Attempt:
    """Try the `least` damping, and then more and more, from near the `hint` of the last step."""

    def retry(last: Attempt) -> Attempt:
        factor = system.factor(diagonal + last.damping, softness)
        answer = system.solve(factor, right)
        accepted = jnp.isfinite(largest(answer.step))
        growth = jnp.where(last.number > _GENTLE_ATTEMPTS, _GROWTH**2, _GROWTH)
        raised = jnp.maximum(growth * last.damping, hint / _DECAY)
        return Attempt(
            last.number + 1, accepted, jnp.where(accepted, last.damping, raised), answer, factor
        )

    # A right side that is not finite would fail every attempt, and hold up a whole batch.
    hopeless = ~jnp.isfinite(largest(right[0]) + largest(right[1]))
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(system.factor, diagonal, softness))
    return lax.while_loop(
        lambda last: ~last.accepted & (last.number < _MOST_ATTEMPTS),
        retry,
        Attempt(
            jnp.int32(0), hopeless, least, Answer(right[0] + jnp.nan, right[1], ~hopeless), blank
        ),
    )


def find_escape(system: System, attempt: Attempt, free: Array, wanted: Array) -> Escape:
    """A direction of negative curvature, or zero. A factorisation has shown if there is one."""
    none = Escape(jnp.zeros_like(attempt.answer.step), jnp.zeros_like(attempt.damping))
    wanted &= attempt.indefinite | (attempt.damping > 0) | (not system.factorises)
    return when(wanted, lambda: system.most_negative(attempt.factor, attempt.damping, free), none)
