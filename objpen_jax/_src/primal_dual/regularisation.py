"""The size of the dual regularisation δc, which follows the linear solves. This is our own."""

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import finite_or
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.primal_dual.settings import SETTINGS
from objpen_jax._src.primal_dual.state import Parameters
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Scales
from objpen_jax._src.step.barrier import Barrier
from objpen_jax._src.step.subproblem import Prediction, Solved
from objpen_jax._src.xla.kernels import dot, inf_norm


def penalty_parameter(multipliers: Array, scales: Scales) -> Array:
    largest = inf_norm(multipliers * scales.rows) / scales.objective
    return SETTINGS.penalty_margin * jnp.maximum(largest, 1)


def usual(inner: InnerSolver, derivatives: Linearisation) -> Array:
    least = SETTINGS.penalty_margin * derivatives.least_delta_c
    return jnp.full_like(derivatives.value, max(inner.regularisation, least))


def adapted(old: Array, usual: Array, accurate: Array, held_back: Array) -> Array:
    """More if the linear solve could not cope, and less if δc held the step back."""
    back, change = SETTINGS.regularisation_return, SETTINGS.regularisation_change
    new = jnp.where(held_back, old / change, jnp.clip(usual, old / back, old * back))
    return jnp.where(accurate, new, change * old)


def after_step(
    old: Parameters,
    solved: Solved,
    prediction: Prediction,
    barrier: Barrier,
    usual: Array,
    polishing: Array,
) -> Parameters:
    answer, machine_eps = solved.attempt.answer, barrier.machine_eps
    error = old.regularisation / old.penalty_parameter * dot(answer.multipliers, answer.multipliers)
    # An error that f cannot show is the rows' rounding, which a smaller δc would only magnify.
    # So is any that is left once a point has passed the KKT test.
    held_back = (error > jnp.abs(solved.curvature) + machine_eps) & ~polishing
    new = adapted(old.regularisation, usual, answer.accurate, held_back)
    # A wild step predicts wild multipliers, so the penalty parameter follows them only so fast.
    last = old.penalty_parameter
    wanted = finite_or(penalty_parameter(prediction.multipliers, barrier.scales), last)
    return old._replace(
        regularisation=jnp.clip(new, machine_eps**2, 1),
        penalty_parameter=jnp.clip(wanted, last / 2, SETTINGS.penalty_margin * last),
    )
