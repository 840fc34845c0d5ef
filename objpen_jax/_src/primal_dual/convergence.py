"""What the search direction says of the iterate: the KKT test, saddles and infeasibility."""

import jax.numpy as jnp

from objpen_jax._src.base.arrays import when
from objpen_jax._src.linalg.system import NegativeCurvature
from objpen_jax._src.newton.inertia import find_negative_curvature
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.primal_dual.direction import Direction
from objpen_jax._src.primal_dual.state import State
from objpen_jax._src.problem.problem import Options
from objpen_jax._src.problem.rescaling import scale_limits
from objpen_jax._src.solve import certificate, infeasibility
from objpen_jax._src.solve.evaluation import Evaluation
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.solve.termination import Findings, is_saddle, polish


def examine(
    evaluation: Evaluation, inner: InnerSolver, options: Options, direction: Direction, state: State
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
        direction.step.x,
        lambda: system.curvature_sizes() * barrier.scales.objective,
        options,
        # Only the whole KKT error can tell slow progress from a stall.
        thorough=state.stall.idle_steps > 0,
        hessian_weights=(barrier.restoration.objective_weight, state.iterate.multipliers),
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
        damped_slope=attempt.delta_w * direction.size * barrier.scales.objective,
        scale_limits=scale_limits(
            state.least_scale,
            derivatives,
            barrier.scales,
            direction.multipliers,
            system if inner.sees_curvature else None,
        ),
        least_violation=least_violation,
        polish=lambda: polish(
            evaluation._replace(scales=barrier.scales),
            direction.step.x,
            distance,
            state.iterate.bound_multipliers,
            direction.step.bound_multipliers,
            state.least_scale,
            options,
        ),
    )
    length = jnp.where(saddle, state.control.curvature_step, 0)
    return findings, NegativeCurvature(length * negative.vector, length**2 * negative.curvature)
