"""What a proposed step says of the iterate: the KKT test, saddles and infeasibility."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import finite_or, select, when
from objpen_jax._src.linalg.system import NegativeCurvature, System
from objpen_jax._src.newton.inertia import Attempt, find_negative_curvature
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.problem.problem import Options, Scales
from objpen_jax._src.problem.reach import mattering
from objpen_jax._src.solve import certificate, termination
from objpen_jax._src.solve.evaluation import Evaluation
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.solve.state import State
from objpen_jax._src.solve.termination import Findings, Polish
from objpen_jax._src.solve.weak_direction import WeakDirection
from objpen_jax._src.xla.kernels import dot


class LinearSolve(NamedTuple):
    """What a step came from."""

    system: System
    attempt: Attempt
    size: Array
    """The largest move of a variable, as a share of its scale."""
    unit: Array
    """The change in f that 1 stands for in the system."""
    hessian_weights: tuple[Array, Array]
    """Of f and of the rows."""
    z: Array
    """The bounds' multipliers before the step."""
    z_change: Array


class Estimates(NamedTuple):
    """A step, and the multipliers that it predicts, in the user's units."""

    step: Array
    multipliers: Array
    bound_multipliers: Array
    distance: Array
    scales: Scales
    """Those that the step was found in."""
    curvature: Callable[[], Array]
    """The size of each row of the Lagrangian's Hessian, in scaled variables."""
    without_f: Array
    """Whether the step only lowers the violation."""
    is_least_violation: Callable[[], Array]
    """`infeasibility.is_stationary`, for such a step."""
    solve: LinearSolve | None


def examine(
    evaluation: Evaluation,
    inner: InnerSolver,
    estimates: Estimates,
    before: State,
    options: Options,
) -> Findings:
    derivatives, scales, usable = evaluation.derivatives, evaluation.scales, evaluation.usable
    step, solve, no = estimates.step, estimates.solve, jnp.asarray(False)
    stall = before.stall
    point, check = certificate.check_kkt(
        derivatives,
        scales,
        estimates.distance,
        estimates.multipliers,
        estimates.bound_multipliers,
        step,
        estimates.curvature,
        options,
        # Only the whole KKT error can tell slow progress from a stall.
        thorough=stall.idle_steps > 0,
        hessian_weights=None if solve is None else solve.hessian_weights,
        noisy=inner.sees_curvature and stall.chases_noise,
    )
    infeasible = estimates.without_f & usable & (check.feasibility > 1)
    least_violation = when(infeasible, estimates.is_least_violation, no)
    # The KKT test fits the multipliers to ∇f. Those that prove a conflict know nothing of f.
    is_free = derivatives.problem.is_equality | (estimates.multipliers > 0)
    proof = point._replace(
        multipliers=jnp.where(is_free, estimates.multipliers, 0),
        bound_multipliers=jnp.maximum(estimates.bound_multipliers, 0),
    )
    point = select(least_violation, proof, point)

    zero = jnp.zeros_like(point.value)
    negative, damped_slope = NegativeCurvature(jnp.zeros_like(step), zero), zero
    if solve is not None:
        stuck = (usable & (check.error <= 1)) | least_violation
        stuck |= solve.attempt.indefinite & (solve.size < SHARED.noticeable)
        negative = find_negative_curvature(solve.system, solve.attempt, scales.variables > 0, stuck)
        damped_slope = solve.attempt.delta_w * solve.size * solve.unit

    def polish() -> Polish:
        if solve is None:
            share = certificate.negligible_step(options.tolerance, derivatives.problem.machine_eps)
            return Polish(termination.is_negligible(evaluation, step, share), no, no)
        own = evaluation._replace(scales=estimates.scales)
        ahead = termination.polish(own, step, estimates.distance, solve.z, solve.z_change, options)
        if not solve.system.has_root:
            return ahead
        last = derivatives.x - before.last_finite
        return ahead._replace(sliding=ahead.sliding | _follows_floor(solve, last, own))

    def weak_direction() -> WeakDirection:
        if solve is None or not inner.sees_curvature:
            return WeakDirection.probed(derivatives, scales, point, step)
        return WeakDirection.of(scales, solve.system, solve.attempt, solve.unit)

    return Findings(
        point=point,
        check=check,
        saddle=termination.is_saddle(negative, options.tolerance),
        saw_curvature=inner.sees_curvature,
        damped_slope=damped_slope,
        step=step,
        matters=lambda: mattering(
            derivatives, estimates.scales, estimates.multipliers, estimates.curvature()
        ),
        least_violation=least_violation,
        polish=polish,
        weak_direction=weak_direction,
        negative=negative,
    )


def _follows_floor(solve: LinearSolve, last: Array, evaluation: Evaluation) -> Array:
    """Whether a fit's step is long, has next to no curvature, and goes the way that the `last` did.

    The floor of a valley may slope by less than f can show, and yet steepen further on. Among
    solutions that are truly level the steps come from rounding, and so turn back half the time.
    """
    step, system = solve.attempt.answer.step, solve.system
    rounding = evaluation.derivatives.problem.machine_eps * system.curvature_terms(step)
    level = dot(step, system.curvature(step)) < rounding
    onward = dot(step, finite_or(last / evaluation.scales.variables, 0)) > 0
    return (solve.size > SHARED.noticeable) & level & onward
