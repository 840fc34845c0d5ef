"""Showing that the violation is locally least."""

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.solve.evaluation import Evaluation
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.xla.kernels import dot, inf_norm

# A scaled row's weight stays in this range, or the linear system would lose the light ones.
_LIGHTEST, _HEAVIEST = 1e-8, 1e4


def equal_weights(evaluation: Evaluation) -> Array:
    """ℓ1 weights under which the violation is least in the user's units, within reason."""
    derivatives, sizes = evaluation.derivatives, evaluation.scales.rows
    violated = derivatives.problem.violations(derivatives.rows) > 0
    common = 1 / inf_norm(jnp.where(violated, sizes, 0))
    return jnp.clip(common, _LIGHTEST / sizes, _HEAVIEST / sizes)


def violation(derivatives: Linearisation, weights: Array) -> Array:
    return dot(weights, derivatives.problem.violations(derivatives.rows))


def is_stationary(
    evaluation: Evaluation,
    weights: Array,
    multipliers: Array,
    bound_multipliers: Array,
    distance: Array,
    curvature_sizes: Array,
) -> Array:
    """Whether no move lowers the weighted sum of violations, to first order.

    The multipliers are estimates for that problem, and `curvature_sizes` is of its scaled Hessian.
    """
    derivatives, length = evaluation.derivatives, evaluation.scales.variables
    problem, z = derivatives.problem, jnp.maximum(bound_multipliers, 0)
    multipliers = jnp.clip(multipliers, jnp.where(problem.is_equality, -weights, 0), weights)
    residual = jnp.abs(derivatives.certain_backward(multipliers) - problem.box.transposed(z))
    summed = violation(derivatives, weights)
    # By duality, this is how far the linearised violation could still fall.
    gap = summed - dot(multipliers, derivatives.rows) + dot(z, distance)
    terms = derivatives.column_sizes(multipliers) * length
    accuracy = problem.machine_eps**SHARED.infeasibility_power
    # A slope may be faint beside a huge violation, and yet lead out of it if nothing bends it back.
    curvature = jnp.clip(curvature_sizes, accuracy * summed, summed)
    flat = inf_norm(residual * length / (curvature + terms / SHARED.decisive)) <= accuracy
    return flat & (gap <= accuracy * summed)
