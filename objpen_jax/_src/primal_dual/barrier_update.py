"""The barrier parameter μ: how a phase opens, and how μ falls."""

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import select, when
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.primal_dual import regularisation, warm_start
from objpen_jax._src.primal_dual.barrier_problem import Iterate, Parameters
from objpen_jax._src.primal_dual.settings import SETTINGS
from objpen_jax._src.primal_dual.state import State
from objpen_jax._src.primal_dual.step_control import StepControl
from objpen_jax._src.problem.problem import Options, Problem
from objpen_jax._src.problem.scaling import magnitudes
from objpen_jax._src.solve.certificate import (
    allowed_gap,
    invisible_product,
    objective_unit,
    rounding_margin,
)
from objpen_jax._src.solve.evaluation import Evaluation
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.xla.kernels import total


def update_barrier(
    evaluation: Evaluation, inner: InnerSolver, options: Options, state: State
) -> tuple[State, Array]:
    """Lower μ, or open a phase; and say whether one has opened."""
    derivatives, scales = evaluation.derivatives, evaluation.scales
    margins = 2 * rounding_margin(derivatives, scales, options.tolerance)
    old = state.parameters._replace(margins=margins)
    switching = ~state.opening & old.restoration.should_switch(
        evaluation, state.iterate.multipliers, state.control.short_steps, options.tolerance
    )
    opening, warm = state.opening | switching, state.warm & ~switching

    def opened() -> tuple[Parameters, Iterate, StepControl]:
        fresh = old._replace(
            regularisation=regularisation.usual(inner, derivatives),
            restoration=old.restoration.restarted(evaluation, switching),
        )
        parameters, iterate = _first_iterate(evaluation, options, fresh, state.iterate, warm)
        return parameters, iterate, StepControl.fresh(derivatives.rows)

    lowered = old._replace(mu=_next_mu(evaluation, old, state, options.tolerance))
    continued = lowered, state.iterate, state.control
    new, iterate, control = when(opening, opened, continued)
    if options.relaxation is not None:
        least = new.restoration.of_objective(options.relaxation)
        new = new._replace(mu=jnp.maximum(new.mu, least))
    if options.warm_start is not None:
        raised = warm_start.with_multipliers_raised(derivatives.problem, scales, new.mu, iterate)
        iterate = select(warm, raised, iterate)
    state = state._replace(parameters=new, iterate=iterate, control=control)
    return state._replace(warm=warm), opening


def _first_iterate(
    evaluation: Evaluation, options: Options, parameters: Parameters, iterate: Iterate, warm: Array
) -> tuple[Parameters, Iterate]:
    """Slacks get the bound push too, as in [WB], Section 3.6."""
    problem, rows = evaluation.derivatives.problem, evaluation.derivatives.rows
    scales = parameters.restoration.scales(evaluation.scales)
    mu = SETTINGS.first_mu * scales.objective
    if not rows.size:
        # The multipliers are then f's own slopes. Thousands of bounds that each pushed harder than
        # those do on average would together carry x far uphill.
        whole = total(jnp.abs(evaluation.derivatives.gradient) * scales.variables)
        mu = jnp.minimum(mu, (scales.objective + whole) / pair_count(problem))
    multipliers = parameters.restoration.first_multipliers(mu / scales.rows)
    first = iterate._replace(
        slack=jnp.maximum(-rows, SHARED.bound_push * scales.rows),
        multipliers=jnp.where(problem.is_equality, 0, multipliers),
        bound_multipliers=jnp.broadcast_to(mu / scales.variables, iterate.distance.shape),
    )
    if options.warm_start is not None:
        earlier = warm_start.first_iterate(options.warm_start, iterate, rows, scales, options)
        mu, first = select(warm, earlier, (mu, first))
    penalty = regularisation.penalty_parameter(first.multipliers, scales)
    return parameters._replace(mu=mu, penalty_parameter=penalty), first._replace(
        slack=jnp.where(problem.is_equality, 0, first.slack),
        bound_multipliers=jnp.where(problem.box.present, first.bound_multipliers, 0),
    )


def pair_count(problem: Problem) -> Array:
    """How many slacks and distances have a multiplier; or 1 if none has."""
    bounds = total(problem.box.present.astype(problem.box.limits.dtype))
    return jnp.maximum(bounds + int((~problem.equalities).sum()), 1)


def adaptive_mu(mu: Array, mean: Array, owed: Array, unit: Array, length: Array) -> Array:
    """A share of the `mean` complementarity, as in [NW] (19.19). The safeguard is our own.

    The share is the smaller the longer the last step was. Only what the violations will yet cost
    f, which is `owed`, can raise μ.
    """
    least_cut = jnp.minimum(SETTINGS.fast_mu_cut, jnp.sqrt(mean / unit))
    cut = jnp.clip((1 - length) ** 2, least_cut, SETTINGS.slow_mu_cut)
    # A start may hide that cost, and then much of each step is blocked.
    blocked = length < SETTINGS.blocked_length
    rising = jnp.where(blocked, jnp.minimum(owed, SETTINGS.most_mu_rise * mu), 0)
    return jnp.maximum(cut * mean, rising)


def _next_mu(
    evaluation: Evaluation, parameters: Parameters, state: State, tolerance: Array
) -> Array:
    derivatives = evaluation.derivatives
    iterate = state.iterate
    restoration = parameters.restoration
    problem, scales = derivatives.problem, restoration.scales(evaluation.scales)
    unit, z, count = scales.objective, iterate.bound_multipliers, pair_count(problem)
    mean = total(z * iterate.distance, iterate.multipliers * iterate.slack) / count

    residual = jnp.abs(parameters.residual(derivatives.rows, iterate.slack))
    residual = restoration.objective_weight * residual
    noise = SHARED.noise * problem.machine_eps * magnitudes(derivatives, scales).rows
    residual = jnp.maximum(residual - noise, 0)
    owed = total(jnp.abs(iterate.multipliers) * residual) / count
    mu = adaptive_mu(parameters.mu, mean=mean, owed=owed, unit=unit, length=state.control.length)
    return jnp.maximum(mu, least_mu(evaluation, state, tolerance))


def least_mu(evaluation: Evaluation, state: State, tolerance: Array) -> Array:
    """Until a point has passed, a smaller μ would only put slacks below their rows' rounding."""
    derivatives, restoration = evaluation.derivatives, state.parameters.restoration
    problem, scales = derivatives.problem, restoration.scales(evaluation.scales)
    count = pair_count(problem)
    needless = jnp.minimum(
        invisible_product(derivatives, scales), allowed_gap(derivatives, scales, tolerance) / count
    )
    needless = restoration.of_objective(needless / SHARED.noise)
    least = SETTINGS.least_mu * problem.machine_eps**2 * objective_unit(scales)
    return jnp.maximum(jnp.where(state.stall.polishing == 0, needless, 0), least)
