"""Showing that the violation is locally least, and trying once more."""

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import finite_or, probes
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.scaling import trusted_scale
from objpen_jax._src.solve.evaluation import Evaluation
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.xla.kernels import any_of, dot, inf_norm, total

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
    accuracy = problem.machine_eps**SHARED.infeasibility_power
    # What a barrier leaves on inactive constraints would be a slope that nothing cancels.
    multipliers = jnp.where(jnp.abs(multipliers) > accuracy * weights, multipliers, 0)
    z = jnp.where(z * length[None] ** 2 > accuracy * distance, z, 0)
    residual = jnp.abs(derivatives.certain_backward(multipliers) - problem.box.transposed(z))
    summed = violation(derivatives, weights)
    # By duality, this is how far the linearised violation could still fall.
    gap = summed - total(multipliers * derivatives.rows, -z * distance)
    terms = derivatives.column_sizes(multipliers) * length
    # A slope may be faint beside a huge violation, and yet lead out of it. So it must be made of
    # terms that cancel, or curvature must turn it back before it has gained anything.
    slope = residual * length
    cancels = slope <= accuracy * terms / SHARED.decisive
    turns = slope**2 <= accuracy**2 * summed * jnp.minimum(curvature_sizes, summed)
    return ~any_of(~(cancels | turns)) & (gap <= accuracy * summed)


def another_start(evaluation: Evaluation) -> Array:
    """A point from which to try once more, before a problem is called infeasible.

    The rows that hold are what keeps x where it is. So this is Polyak's step on the others alone,
    with a slight move aside in case the point is a saddle or a plateau.
    """
    derivatives, scales = evaluation.derivatives, evaluation.scales
    problem, x, box = derivatives.problem, derivatives.x, derivatives.problem.box
    violations = problem.violations(derivatives.rows) / scales.rows
    violated = violations > SHARED.noticeable * inf_norm(violations)
    scale = trusted_scale(box, scales)
    slope = scale * derivatives.backward(
        jnp.where(violated, jnp.sign(derivatives.rows) / scales.rows, 0)
    )
    blocked = (box.inward * slope[None] > 0) & (box.distance(x) < SHARED.noticeable * scale[None])
    slope = jnp.where(box.total(box.present & blocked), 0, slope)
    step = finite_or(-total(violations) * slope / dot(slope, slope), 0)
    step /= jnp.maximum(inf_norm(step) / SHARED.most_move, 1)
    return x + scale * (step + SHARED.distant * probes(1, x)[0])
