"""Setting f aside when the rows cannot be met, to find a feasible point or show there is none."""

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.inner.proposal import Proposal
from objpen_jax._src.outer.certificate import has_escaped, is_nearly_feasible
from objpen_jax._src.outer.state import Here, State
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.xla.kernels import dot, largest

# Multipliers this many times f's size have left f without any weight.
_RUNAWAY = 1e8
# After this many short steps in a row at an infeasible point, f is in the way.
_MOST_SHORT_STEPS = 8
# f returns once the violation is this share of what it was.
_RECOVERED = 0.1


def caps(here: Here) -> Array:
    """Equal weights, so that the violation is least in the user's units, within reason."""
    derivatives, sizes = here.derivatives, here.scales.rows
    common = 1 / largest(jnp.where(derivatives.problem.violations(derivatives.rows) > 0, sizes, 0))
    return jnp.clip(common, 1e-8 / sizes, 1e4 / sizes)


def violation(derivatives: Linearisation, weights: Array) -> Array:
    return dot(weights, derivatives.problem.violations(derivatives.rows))


def should_switch(here: Here, state: State, tolerance: Array) -> Array:
    """Whether to set f aside, or to bring it back."""
    derivatives, scales = here.derivatives, here.scales
    feasible = is_nearly_feasible(derivatives, scales, tolerance)
    # A runaway x shows the problem to be unbounded only once it has been made feasible.
    escaped = has_escaped(derivatives, scales)
    runaway = largest(state.iterate.multipliers * scales.rows) > _RUNAWAY * scales.objective
    stuck = runaway | (state.caution.short_steps >= _MOST_SHORT_STEPS) | escaped
    recovered = violation(derivatives, state.level.caps) <= _RECOVERED * state.level.first_violation
    return jnp.where(state.level.restoring, feasible | (recovered & ~escaped), stuck & ~feasible)


def is_stationary(proposal: Proposal) -> Array:
    """Whether no move lowers the weighted sum of violations, to first order."""
    penalty, (multipliers, forces) = proposal.penalty, proposal.predicted
    problem, derivatives, weights = penalty.problem, penalty.derivatives, penalty.level.caps
    multipliers = jnp.clip(multipliers, jnp.where(problem.is_equality, -weights, 0), weights)
    forces, length = jnp.maximum(forces, 0), penalty.scales.variables
    residual = jnp.abs(derivatives.certain_backward(multipliers) - problem.box.push(forces))
    summed = violation(derivatives, weights)
    # By duality, this is how far the linearised violation could still fall.
    gap = summed - dot(multipliers, derivatives.rows) + dot(forces, penalty.iterate.distance)
    terms, accuracy = derivatives.column_sizes(multipliers) * length, problem.rounding**0.4
    # A slope may be faint beside a huge violation, and yet lead out of it if nothing bends it back.
    bent = jnp.clip(proposal.system.curvature_sizes(), accuracy * summed, summed)
    flat = largest(residual * length / (bent + terms / 100)) <= accuracy
    return flat & (gap <= accuracy * summed)
