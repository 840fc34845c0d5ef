"""The levels of `method="penalty"`: Steps 1, 3 and 4 with scaling, shifts and an aimed M.

At a minimiser of G the multipliers are λᵢ = rᵢ·p'/σ, where σ = ∂G/∂f = 2k²(f - M). Step 1 chooses
f's factor k, and from then on M is the penalty parameter: the nearer it is to f, the harder the
rows pull. Each level shows what σ the next one needs in order to be exact, and so where to aim M.

The shifts make this a method of multipliers (Bertsekas 1982, Chapter 5, has the exponential one):
a row whose λ is right sits at zero, however wide ε is.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import select
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.penalty import bisection
from objpen_jax._src.penalty.costs import Smoothed
from objpen_jax._src.penalty.function import Penalty, Scaling
from objpen_jax._src.penalty.settings import SETTINGS
from objpen_jax._src.penalty.state import Level, State
from objpen_jax._src.problem.problem import Options, Problem, Scales
from objpen_jax._src.solve.bracket import Bracket
from objpen_jax._src.solve.evaluation import Evaluation
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.xla.kernels import any_of, inf_norm, total


class Plan(NamedTuple):
    """A level, before it is put in terms of the scales at its first point."""

    bracket: Bracket
    weight: Array
    """The σ that is wanted, times f's size."""
    keeps_factor: Array
    """Whether k stays, so that M gives that weight. Otherwise k is chosen for it."""
    eps: Array
    accuracy: Array
    multipliers: Array
    bound_multipliers: Array
    low_levels: Array
    shifted: Array


def penalty(problem: Problem, state: State) -> Penalty:
    level = state.level
    return Penalty(problem, state.bracket.target, Smoothed(level.eps), level.scaling)


def is_spent(evaluation: Evaluation, inner: InnerSolver, state: State) -> Array:
    """Whether the level must end though G is not minimised, for its scales no longer fit."""
    G = penalty(evaluation.derivatives.problem, state)
    ratio = G.sigma(evaluation.derivatives.value) / state.level.sigma
    most = SETTINGS.level_steps if inner.sees_curvature else SETTINGS.quasi_newton_level_steps
    drifted = (ratio < 1 / SETTINGS.weight_change) | (ratio > SETTINGS.weight_change)
    return drifted | (state.record.level_steps >= most)


def first_level(evaluation: Evaluation, inner: InnerSolver, options: Options, state: State) -> Plan:
    """Step 1. A given bracket is a guess and no evidence, so it only places the first M."""
    derivatives, scales = evaluation.derivatives, evaluation.scales
    value, one = derivatives.value, jnp.ones_like(derivatives.value)
    guess = sum(options.bracket) / 2
    deep = jnp.isfinite(guess) & (value - guess > scales.objective + _least_depth(evaluation))
    target = jnp.where(deep, guess, _far_below(value, scales))
    slopes = jnp.where(derivatives.problem.is_equality, 0, SETTINGS.first_slope * one)
    # A strong level is ill-conditioned, which neither L-BFGS nor float32 can afford.
    is_double = SHARED.precision(derivatives.problem.machine_eps) is SHARED.double
    strong = ~state.restoration.active & (inner.sees_curvature and is_double)
    # The multipliers of a trajectory or a mesh grow with the number of its rows.
    first_weight = SETTINGS.most_weight / max(slopes.size, SETTINGS.weight_change)
    first_weight = max(first_weight, SETTINGS.first_weight)
    cold = Plan(
        bracket=Bracket(lower=-jnp.inf * one, upper=jnp.inf * one, target=target),
        weight=jnp.where(strong, first_weight, SETTINGS.most_weight * one),
        keeps_factor=jnp.asarray(False),
        eps=SETTINGS.first_eps * one,
        accuracy=SETTINGS.first_eps * one,
        multipliers=slopes
        * _row_factors(evaluation, state)
        * (scales.objective / SETTINGS.most_weight),
        bound_multipliers=jnp.zeros_like(state.iterate.distance),
        low_levels=jnp.int32(0),
        shifted=strong,
    )
    if (earlier := options.warm_start) is None:
        return cold
    wanted = SETTINGS.aimed_slope / _largest(earlier.multipliers, scales)
    warm = cold._replace(
        weight=jnp.minimum(SETTINGS.most_weight, wanted),
        eps=jnp.maximum(SETTINGS.warm_eps, _usual_eps(inner, derivatives.problem)) * one,
        accuracy=options.tolerance,
        multipliers=earlier.multipliers,
        bound_multipliers=earlier.bound_multipliers,
        shifted=jnp.asarray(True),
    )
    return select(state.warm, warm, cold)


def next_level(evaluation: Evaluation, inner: InnerSolver, state: State) -> Plan:
    """Steps 3 and 4, and the σ and ε that go with the new M."""
    derivatives, scales = evaluation.derivatives, evaluation.scales
    problem, level, outcome = derivatives.problem, state.level, state.outcome
    G = penalty(problem, state)
    least_sigma = level.sigma / SETTINGS.weight_change
    sigma = jnp.maximum(G.sigma(derivatives.value), least_sigma)
    slopes = G.signed(state.iterate.slopes)
    multipliers = slopes * level.scaling.rows / sigma
    bound_multipliers = state.iterate.bound_multipliers / sigma

    violations = evaluation.violations
    widths = violations * level.scaling.rows / level.eps
    saturated = (jnp.abs(slopes) > SETTINGS.saturated_slope) & (widths > SETTINGS.eta)
    gave_way, reached = any_of(saturated), sigma <= least_sigma
    stubborn = inf_norm(violations) > SETTINGS.stubborn * level.violation
    low_levels = jnp.where(gave_way & stubborn, level.low_levels + outcome.minimised, 0)
    hopeless = (low_levels >= SETTINGS.most_low_levels) | state.restoration.active

    change = SETTINGS.weight_change
    aimed = jnp.where(gave_way, 1 / change, SETTINGS.aimed_slope) / _largest(multipliers, scales)
    # A level that was cut short may only have been slow to reach its rows.
    least = level.weight / jnp.where(outcome.minimised, change, 2)
    most = jnp.minimum(jnp.where(gave_way, 1, change) * level.weight, SETTINGS.most_weight)
    weight = jnp.where(
        hopeless,
        level.weight / change ** low_levels.astype(sigma.dtype),
        jnp.clip(aimed, least, most),
    )

    sharpen = outcome.minimised & (hopeless | ~(gave_way | reached))
    unsaturated = inf_norm(jnp.where(saturated, 0, widths)) * level.eps
    lagging = _row_error(evaluation, slopes) > SETTINGS.enough_progress * level.row_error
    lagging &= ~state.rows_pass
    eps, accuracy = _refined(inner, problem, state, sharpen, lagging, unsaturated)

    # Without f, σ only sets the unit of the barrier and of the accuracy.
    weight = jnp.where(state.restoration.active, level.weight, weight)
    weight = jnp.maximum(weight, problem.machine_eps**1.5)
    bracket, keeps_factor = _steered(evaluation, state, weight, reached, gave_way, hopeless)
    return Plan(
        bracket=bracket,
        weight=weight,
        keeps_factor=keeps_factor,
        eps=eps,
        accuracy=accuracy,
        multipliers=multipliers,
        bound_multipliers=bound_multipliers,
        low_levels=low_levels,
        shifted=jnp.asarray(True),
    )


def open_level(plan: Plan, evaluation: Evaluation, state: State) -> State:
    """Shift each row to have its planned λ at zero."""
    derivatives, scales, allowed = evaluation.derivatives, evaluation.scales, evaluation.tolerances
    problem, box, distance = derivatives.problem, derivatives.problem.box, state.iterate.distance
    depth, factor = derivatives.value - plan.bracket.target, state.level.scaling.objective
    fresh, rows = ~plan.keeps_factor, _row_factors(evaluation, state)
    sigma = jnp.where(fresh, plan.weight / scales.objective, 2 * factor**2 * depth)
    plan = plan._replace(weight=jnp.where(fresh, plan.weight, sigma * scales.objective))

    most = SETTINGS.saturated_slope
    signed = jnp.clip(sigma * plan.multipliers / rows, -most, most)
    idle = jnp.minimum(SETTINGS.least_shifted_slope, plan.accuracy)
    slopes = jnp.maximum(signed, jnp.maximum(idle * plan.weight, problem.machine_eps**2))
    slopes = jnp.where(problem.is_equality, (1 + signed) / 2, slopes)
    shifts = row_shifts(plan.eps, slopes) + allowed.margins * rows

    sides = jnp.maximum(total(box.present.astype(sigma.dtype)), 1)
    product = jnp.minimum(allowed.gap / sides, allowed.tol * allowed.unit + allowed.invisible)
    final_mu = product * sigma / SHARED.noise
    mu = jnp.maximum(SETTINGS.barrier_share * plan.weight * plan.accuracy, final_mu)
    lone = box.total(jnp.where(box.present, distance, 0))
    reach = jnp.maximum(lone, jnp.where(box.fixed, 1, scales.variables))
    bound_slopes = sigma * plan.bound_multipliers
    bound_slopes = jnp.where(bound_slopes > 0, bound_slopes, mu / distance)

    level = Level(
        eps=plan.eps,
        scaling=Scaling(
            objective=jnp.where(fresh, jnp.sqrt(sigma) / jnp.sqrt(2 * depth), factor),
            rows=rows,
            shifts=jnp.where(plan.shifted, shifts, 0),
        ),
        accuracy=plan.accuracy,
        mu=mu,
        neutral_distance=jnp.where(
            jnp.isfinite(box.width), jnp.inf, SETTINGS.neutral_distance * reach
        ),
        sigma=sigma,
        weight=plan.weight,
        size=jnp.where(fresh, scales.objective, state.level.size),
        violation=inf_norm(evaluation.violations),
        row_error=_row_error(evaluation, signed),
        low_levels=plan.low_levels,
    )
    iterate = state.iterate._replace(
        slopes=slopes, bound_multipliers=jnp.where(box.present, bound_slopes, 0)
    )
    return state._replace(bracket=plan.bracket, level=level, iterate=iterate)


def row_shifts(eps: Array, slopes: Array) -> Array:
    """They give p' these values where the rows are zero."""
    return Smoothed(eps).inverse_slope(slopes)


def _row_factors(evaluation: Evaluation, state: State) -> Array:
    phase = state.restoration
    return jnp.where(phase.active, phase.weights, 1 / evaluation.scales.rows)


def _steered(
    evaluation: Evaluation,
    state: State,
    weight: Array,
    reached: Array,
    gave_way: Array,
    hopeless: Array,
) -> tuple[Bracket, Array]:
    """The bracket, with M where f has that `weight`; and whether f's factor can stay.

    An end moves only on evidence: a feasible point for b, and Lemma 4 for a.
    """
    value, size, old = evaluation.derivatives.value, evaluation.scales.objective, state.bracket
    factor, upper = state.level.scaling.objective, state.record.ends[1]
    lower, _ = bisection.narrowed(old, reached, too_low=gave_way & state.outcome.above_zero)
    lower, top = jnp.where(reached, -jnp.inf, lower), jnp.minimum(value, upper)
    aim = value - weight / size / (2 * factor**2)
    # A level that is too strong is still exact, so M need not pass below a to weaken it.
    target = bisection.with_level(lower, top, jnp.maximum(aim, lower), fallback=aim).target
    target = jnp.where(aim <= lower, old.target, target)

    change = size / state.level.size
    stale = (change > SETTINGS.size_change) | (change < 1 / SETTINGS.size_change)
    # No M can make f weigh as little as hopeless levels need.
    least = jnp.maximum(SETTINGS.least_depth * size, _least_depth(evaluation))
    stale |= hopeless | ~(top - target > least)
    target = jnp.where(stale, jnp.minimum(old.target, _far_below(top, evaluation.scales)), target)
    bracket = Bracket(lower=lower, upper=upper, target=target).without_refuted_ends()
    return bracket, ~stale


def _refined(
    inner: InnerSolver,
    problem: Problem,
    state: State,
    sharpen: Array,
    lagging: Array,
    violation: Array,
) -> tuple[Array, Array]:
    """ε and the accuracy: smaller after an exact level, and larger after a stuck one."""
    eps, accuracy, eta = state.level.eps, state.level.accuracy, SETTINGS.eta
    floor = jnp.where(lagging, problem.machine_eps**1.5, _usual_eps(inner, problem))
    if inner.sees_curvature:
        floor = jnp.maximum(floor, SETTINGS.violation_share * violation)
    # Once the rows pass, ε widens again: below the usual it only spoils the multipliers' digits.
    relaxed = jnp.clip(_usual_eps(inner, problem), eps, eps / eta)
    finer = jnp.clip(floor, eta * eps, jnp.where(state.rows_pass, relaxed, eps))
    # Newton's method converges superlinearly, so its levels may too.
    cut = jnp.minimum(eta, jnp.sqrt(accuracy)) if inner.sees_curvature else eta
    # The accuracy is a share of f's size, which in a narrow valley is far above f.
    sharper = finer, jnp.maximum(cut * accuracy, problem.machine_eps**3)
    wider = jnp.minimum(eps / eta, SETTINGS.first_eps)
    softer = wider, jnp.clip(accuracy / eta**2, wider**2, SETTINGS.first_eps)
    stuck = state.outcome.stuck & ~state.outcome.minimised
    return select(stuck, softer, select(sharpen, sharper, (eps, accuracy)))


def _usual_eps(inner: InnerSolver, problem: Problem) -> Array | float:
    """A narrower ε would make Step 2 slow, or hide gentle curvature in rounding."""
    if not inner.sees_curvature:
        return SETTINGS.quasi_newton_eps
    return jnp.maximum(
        SETTINGS.regularisation_share * inner.regularisation, problem.machine_eps**0.5
    )


def _row_error(evaluation: Evaluation, slopes: Array) -> Array:
    """The largest scaled violation, or product of a row and its slope."""
    derivatives = evaluation.derivatives
    violations = evaluation.violations
    return inf_norm(
        jnp.maximum(violations, jnp.abs(slopes * derivatives.rows)) / evaluation.scales.rows
    )


def _largest(multipliers: Array, scales: Scales) -> Array:
    return inf_norm(multipliers * scales.rows) / scales.objective


def _far_below(value: Array, scales: Scales) -> Array:
    return value - SETTINGS.first_depth * jnp.maximum(scales.objective, jnp.abs(value))


def _least_depth(evaluation: Evaluation) -> Array:
    """Of M below f. Any nearer, and the rounding of f would make σ noisy."""
    derivatives = evaluation.derivatives
    size = jnp.abs(derivatives.value) + evaluation.scales.objective
    return derivatives.problem.machine_eps**0.5 * size
