"""What the search direction says of the iterate: the KKT test, saddles and infeasibility."""

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import when
from objpen_jax._src.linalg.system import NegativeCurvature
from objpen_jax._src.newton.inertia import find_negative_curvature
from objpen_jax._src.primal_dual.direction import Direction
from objpen_jax._src.primal_dual.settings import SETTINGS
from objpen_jax._src.primal_dual.state import State
from objpen_jax._src.problem.problem import Options
from objpen_jax._src.problem.scaling import variable_scale
from objpen_jax._src.solve import certificate, infeasibility
from objpen_jax._src.solve.evaluation import Evaluation
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.solve.stall import relative_size
from objpen_jax._src.solve.termination import Findings, Polish, is_saddle
from objpen_jax._src.xla.kernels import any_of, dot


def examine(
    evaluation: Evaluation, options: Options, direction: Direction, state: State
) -> tuple[Findings, NegativeCurvature]:
    """Also the move to make along negative curvature, which is zero away from a saddle."""
    (derivatives, scales, _, usable), distance = evaluation, state.iterate.distance
    barrier, system, attempt = direction.barrier, direction.system, direction.attempt
    estimates = direction.multipliers, direction.bound_multipliers
    point, check = certificate.check_kkt(
        derivatives,
        scales,
        distance,
        *estimates,
        lambda: system.curvature_sizes() * barrier.scales.objective,
        options,
        # Only the whole KKT error can tell slow progress from a stall.
        thorough=state.stall.idle_steps > 0,
    )
    least_violation = when(
        barrier.restoration.may_prove_infeasibility(usable & (check.feasibility > 1)),
        lambda: infeasibility.is_stationary(
            evaluation, barrier.restoration.weights, *estimates, distance, system.curvature_sizes()
        ),
        jnp.asarray(False),
    )
    stuck = (usable & (check.error <= 1)) | least_violation
    stuck |= attempt.indefinite & (direction.size < SHARED.noticeable)
    negative = find_negative_curvature(system, attempt, scales.variables > 0, stuck)
    saddle = is_saddle(negative, options.tolerance)
    findings = Findings(
        point=point,
        check=check,
        saddle=saddle,
        least_violation=least_violation,
        polish=lambda: _polish(direction, state, options.tolerance),
    )
    length = jnp.where(saddle, state.control.curvature_step, 0)
    return findings, NegativeCurvature(length * negative.vector, length**2 * negative.curvature)


def _polish(direction: Direction, state: State, tolerance: Array) -> Polish:
    """A variable that is tiny but not at its bound must settle in relative terms."""
    barrier, step, iterate = direction.barrier, direction.step, direction.barrier.iterate
    problem, derivatives, (scale, unit, _) = barrier.problem, barrier.derivatives, barrier.scales
    negligible = certificate.negligible_step(tolerance, problem.machine_eps)
    z, z_change = iterate.bound_multipliers, jnp.abs(step.bound_multipliers)
    moved = jnp.abs(step.distance) / iterate.distance
    inactive = 2 * moved * z < z_change
    undecided = (moved > SHARED.noticeable) & (z_change > SHARED.noticeable * z)
    undecided &= z_change * scale[None] > unit * SETTINGS.least_bound_change
    # A warm start's first step has wider scales than these, which must not loosen the test.
    own = variable_scale(problem.box, iterate.x, state.least_scale)
    sharp = relative_size(step.x, barrier.scales._replace(variables=own)) <= negligible
    sharp &= ~any_of(inactive & (moved > SETTINGS.inactive_move * negligible))
    noise = SHARED.noise * problem.machine_eps * (jnp.abs(derivatives.value) + unit)
    sliding = (direction.size > SHARED.noticeable) & (dot(derivatives.gradient, step.x) < -noise)
    return Polish(sharp=sharp, changing=sliding | any_of(undecided))
