"""What the search direction says of the iterate: the KKT test, saddles and infeasibility."""

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import when
from objpen_jax._src.linalg.system import NegativeCurvature
from objpen_jax._src.newton.inertia import find_negative_curvature
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.primal_dual.direction import Direction
from objpen_jax._src.primal_dual.state import State
from objpen_jax._src.problem.problem import Options
from objpen_jax._src.problem.reach import mattering
from objpen_jax._src.solve import certificate, infeasibility
from objpen_jax._src.solve.evaluation import Evaluation
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.solve.termination import Findings, is_saddle, polish
from objpen_jax._src.solve.weak_direction import WeakDirection


def examine(
    evaluation: Evaluation, inner: InnerSolver, options: Options, direction: Direction, state: State
) -> tuple[Findings, NegativeCurvature]:
    """Also the move to make along negative curvature, which is zero away from a saddle."""
    derivatives, scales, usable = evaluation.derivatives, evaluation.scales, evaluation.usable
    distance = state.iterate.distance
    barrier, system, attempt = direction.barrier, direction.system, direction.attempt
    estimates = direction.multipliers, direction.bound_multipliers

    def curvature() -> Array:
        return system.curvature_sizes() * barrier.scales.objective

    point, check = certificate.check_kkt(
        derivatives,
        scales,
        distance,
        *estimates,
        direction.step.x,
        curvature,
        options,
        # Only the whole KKT error can tell slow progress from a stall.
        thorough=state.stall.idle_steps > 0,
        hessian_weights=(barrier.restoration.objective_weight, state.iterate.multipliers),
        noisy=inner.sees_curvature and state.stall.chases_noise,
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

    def weak_direction() -> WeakDirection:
        if not inner.sees_curvature:
            return WeakDirection.along(direction.step.x, scales)
        unit = barrier.scales.objective
        return WeakDirection.of(derivatives, scales, system, attempt, point.multipliers, unit)

    findings = Findings(
        point=point,
        check=check,
        saddle=saddle,
        damped_slope=attempt.delta_w * direction.size * barrier.scales.objective,
        step=direction.step.x,
        matters=lambda: mattering(derivatives, barrier.scales, direction.multipliers, curvature()),
        least_violation=least_violation,
        polish=lambda: polish(
            evaluation._replace(scales=barrier.scales),
            direction.step.x,
            distance,
            state.iterate.bound_multipliers,
            direction.step.bound_multipliers,
            options,
        ),
        weak_direction=weak_direction,
    )
    length = jnp.where(saddle, state.control.curvature_step, 0)
    return findings, NegativeCurvature(length * negative.vector, length**2 * negative.curvature)
