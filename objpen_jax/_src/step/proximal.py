"""A proximal term for each variable that distant constraints would push uphill in f.

This is our own. A barrier, or the tail of p_ε, could carry such a variable on to a plateau, where f
no longer feels it and the KKT test passes. A decay rate that starts too high is one.
"""

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.solve.evaluation import Evaluation
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.step.barrier import Barrier
from objpen_jax._src.step.settings import STEP


def proximal_term(
    evaluation: Evaluation,
    barrier: Barrier,
    multipliers: Array,
    bound_push: Array,
    mu: Array,
) -> Array:
    """A further diagonal for the scaled system, in proportion to the scaled `mu`.

    A variable that is near a bound, or in an equality or a violated row, has reason to move.
    """
    derivatives, scales, distance = evaluation.derivatives, evaluation.scales, barrier.distance
    problem, box = derivatives.problem, barrier.box
    if problem.equalities.all() and not len(box.limits):
        return jnp.zeros_like(derivatives.x)
    distant = ~problem.is_equality & (-derivatives.rows > SHARED.distant * scales.rows)
    push = bound_push - derivatives.backward(jnp.where(distant, multipliers, 0))
    uphill = jnp.sign(derivatives.gradient) * push > jnp.abs(derivatives.gradient)
    near = box.total(box.present & (distance < SHARED.distant * scales.variables[None])) != 0
    demanding = problem.is_equality | (derivatives.rows > 0)
    tied = derivatives.column_sizes(demanding.astype(push.dtype)) != 0
    return jnp.where(uphill & ~evaluation.without_f & ~near & ~tied, STEP.proximal_weight * mu, 0)
