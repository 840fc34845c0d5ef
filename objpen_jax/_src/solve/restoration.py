"""The feasibility restoration phase of Wächter and Biegler (2006), Section 3.3.

When the rows cannot be met, f is set aside and their weighted ℓ1 violation is minimised, until that
has fallen or is shown to be locally least. A nested solve would double the compiled program, so the
phase runs in the same loop. Each way in or out of it is a restart.
"""

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import finite_or, probes, when
from objpen_jax._src.problem.scaling import trusted_scale
from objpen_jax._src.solve.evaluation import Evaluation
from objpen_jax._src.solve.protocol import Step
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.solve.state import Restoration, State
from objpen_jax._src.xla.kernels import any_of, dot, inf_norm, total

# A scaled row's weight stays in this range, or the linear system would lose the light ones.
_LIGHTEST, _HEAVIEST = 1e-8, 1e4


def opened(evaluation: Evaluation, state: State) -> Restoration:
    """With the weights and the aim of a phase that opens here."""
    old, sizes = state.restoration, evaluation.scales.rows

    def fresh() -> Restoration:
        # Under equal weights the violation is least in the user's units.
        common = 1 / inf_norm(jnp.where(evaluation.violations > 0, sizes, 0))
        weights = jnp.clip(common, _LIGHTEST / sizes, _HEAVIEST / sizes)
        # Each phase aims lower than the last, or f could undo them all in turn.
        aim = SHARED.restored_share * jnp.minimum(dot(weights, evaluation.violations), old.aim)
        return Restoration(old.active, weights, aim)

    return when(state.opening & old.active, fresh, old)


def should_switch(evaluation: Evaluation, state: State, largest_multiplier: Array) -> Array:
    """Whether to set f aside, or to bring it back. The multiplier is scaled."""
    phase, feasible = state.restoration, evaluation.is_nearly_feasible
    stuck = largest_multiplier > SHARED.runaway_multiplier
    stuck |= state.stall.short_steps >= SHARED.most_short_steps
    # A runaway x shows the problem to be unbounded only once it has been made feasible.
    stuck |= evaluation.has_diverged
    restored = (dot(phase.weights, evaluation.violations) <= phase.aim) & ~evaluation.has_diverged
    return jnp.where(phase.active, feasible | restored, stuck & ~feasible)


def is_stationary(step: Step, weights: Array) -> Array:
    """Whether no move lowers the weighted sum of violations, to first order."""
    evaluation, (_, multipliers, bound_multipliers, distance) = step.evaluation, step.estimates
    derivatives, length = evaluation.derivatives, evaluation.scales.variables
    problem, z = derivatives.problem, jnp.maximum(bound_multipliers, 0)
    accuracy = problem.machine_eps**SHARED.infeasibility_power
    possible = jnp.clip(multipliers, jnp.where(problem.is_equality, -weights, 0), weights)
    multipliers = jnp.where(problem.definitions, multipliers, possible)
    # What a barrier leaves on inactive constraints would be a slope that nothing cancels. But a
    # definition balances even that, with slopes of its own.
    if not problem.definitions.any():
        multipliers = jnp.where(jnp.abs(multipliers) > accuracy * weights, multipliers, 0)
    z = jnp.where(z * length[None] ** 2 > accuracy * distance, z, 0)
    residual = jnp.abs(derivatives.certain_backward(multipliers) - problem.box.transposed(z))
    summed = dot(weights, evaluation.violations)
    # By duality, this is how far the linearised violation could still fall.
    gap = summed - total(multipliers * derivatives.rows, -z * distance)
    terms = derivatives.column_sizes(multipliers) * length
    # A slope may be faint beside a huge violation, and yet lead out of it. So it must be made of
    # terms that cancel, or curvature must turn it back before it has gained anything.
    slope = residual * length
    cancels = slope <= accuracy * terms / SHARED.decisive
    if problem.definitions.any():
        # They may have many solutions, among which the last digits come slowly. And those of an
        # inactive row are left with multipliers that are mere rounding.
        cancels = slope <= accuracy * (terms + summed / SHARED.decisive)
    turns = slope**2 <= accuracy**2 * summed * jnp.minimum(step.curvature_sizes(), summed)
    return ~any_of(~(cancels | turns)) & (gap <= accuracy * summed)


def another_start(evaluation: Evaluation) -> Array:
    """A point from which to try once more, before a problem is called infeasible.

    The rows that hold are what keeps x where it is. So this is Polyak's step on the others alone,
    with a slight move aside in case the point is a saddle or a plateau.
    """
    derivatives, scales = evaluation.derivatives, evaluation.scales
    x, box = derivatives.x, derivatives.problem.box
    violations = evaluation.violations / scales.rows
    violated = violations > SHARED.significant * inf_norm(violations)
    scale = trusted_scale(box, scales)
    slope = scale * derivatives.backward(
        jnp.where(violated, jnp.sign(derivatives.rows) / scales.rows, 0)
    )
    blocked = (box.inward * slope[None] > 0) & (box.distance(x) < SHARED.significant * scale[None])
    slope = jnp.where(box.total(box.present & blocked), 0, slope)
    step = finite_or(-total(violations) * slope / dot(slope, slope), 0)
    step /= jnp.maximum(inf_norm(step) / SHARED.most_move, 1)
    return x + scale * (step + SHARED.distant * probes(1, x)[0])
