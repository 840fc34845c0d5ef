"""The barrier parameter μ: how a phase opens, and how μ falls."""

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import select, when
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.primal_dual import regularisation, warm_start
from objpen_jax._src.primal_dual.barrier_problem import residual
from objpen_jax._src.primal_dual.settings import SETTINGS
from objpen_jax._src.primal_dual.state import Control, Iterate, Parameters, State
from objpen_jax._src.problem.problem import Options, Problem
from objpen_jax._src.solve.evaluation import Evaluation
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.xla.kernels import total


def update_barrier(
    evaluation: Evaluation, inner: InnerSolver, options: Options, state: State
) -> State:
    """Lower μ; or after a start or a restart, choose it with the slacks and the multipliers."""
    derivatives = evaluation.derivatives

    def opened() -> tuple[Parameters, Iterate, Control]:
        mu, iterate = _first_iterate(evaluation, options, state)
        penalty = regularisation.penalty_parameter(iterate.multipliers, evaluation.scales)
        parameters = Parameters(mu, regularisation.usual(inner, derivatives), penalty)
        return parameters, iterate, Control.first(derivatives.rows)

    lowered = state.parameters._replace(mu=_next_mu(evaluation, state))
    new, iterate, control = when(state.opening, opened, (lowered, state.iterate, state.control))
    if options.relaxation is not None:
        least = jnp.where(state.restoration.active, 0, options.relaxation)
        new = new._replace(mu=jnp.maximum(new.mu, least))
    if options.warm_start is not None:
        problem, scales = derivatives.problem, evaluation.scales
        raised = warm_start.with_multipliers_raised(problem, scales, new.mu, iterate)
        iterate = select(state.warm, raised, iterate)
    return state._replace(parameters=new, iterate=iterate, control=control)


def _first_iterate(evaluation: Evaluation, options: Options, state: State) -> tuple[Array, Iterate]:
    """With μ. Slacks get the bound push too, as in [WB], Section 3.6."""
    problem, rows = evaluation.derivatives.problem, evaluation.derivatives.rows
    scales, iterate, phase = evaluation.scales, state.iterate, state.restoration
    mu = SETTINGS.first_mu * scales.objective
    if problem.objective.is_gauss_newton and problem.written is not None and rows.size:
        # A later round begins near a solution. A sum of squares can lose no more than its value,
        # and a barrier that gives more away would carry x to another minimum.
        most = evaluation.derivatives.value / pair_count(problem)
        mu = jnp.where((state.record.first_step < 0) & (most > 0), jnp.minimum(mu, most), mu)
    if not rows.size:
        # The multipliers are then f's own slopes. Thousands of bounds that each pushed harder than
        # those do on average would together carry x far uphill.
        whole = total(jnp.abs(evaluation.derivatives.gradient) * scales.variables)
        mu = jnp.minimum(mu, (scales.objective + whole) / pair_count(problem))
    multipliers = jnp.where(phase.active, phase.weights / 2, mu / scales.rows)
    first = iterate._replace(
        slack=jnp.maximum(-rows, SHARED.bound_push * scales.rows),
        multipliers=jnp.where(problem.is_equality, 0, multipliers),
        bound_multipliers=jnp.broadcast_to(mu / scales.variables, iterate.distance.shape),
    )
    if options.warm_start is not None:
        earlier = warm_start.first_iterate(options.warm_start, iterate, rows, scales, options)
        mu, first = select(state.warm, earlier, (mu, first))
    return mu, first._replace(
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


def mean_product(problem: Problem, iterate: Iterate) -> Array:
    """Of a slack or a distance, and its multiplier."""
    products = iterate.bound_multipliers * iterate.distance, iterate.multipliers * iterate.slack
    return total(*products) / pair_count(problem)


def _next_mu(evaluation: Evaluation, state: State) -> Array:
    problem, iterate = evaluation.derivatives.problem, state.iterate
    misses = jnp.abs(residual(evaluation, evaluation.derivatives.rows, iterate.slack))
    misses = jnp.maximum(misses - 2 * evaluation.tolerances.noise.rows, 0)
    owed = total(jnp.abs(iterate.multipliers) * misses) / pair_count(problem)
    mu = adaptive_mu(
        state.parameters.mu,
        mean=mean_product(problem, iterate),
        owed=jnp.where(state.restoration.active, 0, owed),
        unit=evaluation.scales.objective,
        length=state.control.length,
    )
    return jnp.maximum(mu, least_mu(evaluation, state))


def least_mu(evaluation: Evaluation, state: State) -> Array:
    """Until a point has passed, a smaller μ would only put slacks below their rows' rounding."""
    problem, allowed = evaluation.derivatives.problem, evaluation.tolerances
    needless = jnp.minimum(allowed.invisible, allowed.gap / pair_count(problem)) / SHARED.noise
    least = SETTINGS.least_mu * problem.machine_eps**2 * allowed.unit
    return jnp.maximum(jnp.where(state.stall.polishing == 0, needless, 0), least)
