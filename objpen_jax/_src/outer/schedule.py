"""The parameters of the next level: M from the bisection, and w, ε, μ, weights and shifts."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import largest, select
from objpen_jax._src.inner.penalty import Iterate, Level
from objpen_jax._src.outer import bisection
from objpen_jax._src.outer.bisection import Bracket, Outcome
from objpen_jax._src.outer.certificate import (
    has_escaped,
    is_nearly_feasible,
    objective_unit,
    rounding_margin,
)
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Problem, Settings
from objpen_jax._src.problem.scaling import Scales
from objpen_jax._src.problem.smoothing import inverse_slope

# The weight of the scaled objective, against 1 for a scaled row at full strength.
_FIRST_WEIGHT = 0.1
_MOST_WEIGHT = 0.1
_WEIGHT_CUT = 0.1
# The weight is steered so that the busiest row has about this p'. Near 1 it would give way.
_AIMED_SLOPE = 0.3
_SATURATED_SLOPE = 0.9
_FIRST_SLOPE = 0.1
_LEAST_SHIFTED_SLOPE = 1e-3
_FIRST_SMOOTHING = 0.2
_SMOOTHING_CUT = 0.1
_FIRST_BARRIER = 0.2
_BARRIER_CUT = 0.05
_NEUTRAL_DISTANCE = 10.0
# After this many levels too low, with the violation not falling, f is set aside.
_MOST_FRUITLESS = 4


class Stage(NamedTuple):
    """A level, with what the choice of the next one needs to remember."""

    bracket: Bracket
    level: Level
    weight: Array
    """σ times f's scale, when the level opened."""
    opening_weight: Array
    """σ when the level opened."""
    unit: Array
    """The size of G's terms, against which progress and damping are measured."""
    fineness: Array
    """μ as a fraction of `unit`."""
    violation: Array
    fruitless: Array
    restoring: Array
    """Whether f is set aside, which makes G the sum of violations (M = ∞ in the paper)."""
    progressed: Array
    """Whether opening this level was progress, even if x and the KKT error stay as they are."""


class Report(NamedTuple):
    """What the inner steps tell the schedule about their level."""

    solved: Array
    stuck: Array
    """The last step was cut to a small fraction, or failed."""
    smoothing_limits: Array
    """The rows would miss the tolerance even if the level were solved exactly."""


class _Plan(NamedTuple):
    """A stage before it is put in terms of the current scales."""

    bracket: Bracket
    weight: Array
    smoothing: Array
    fineness: Array
    multipliers: Array
    bound_multipliers: Array
    fruitless: Array
    restoring: Array
    cold: Array


def blank_stage(problem: Problem, distance: Array) -> Stage:
    """A stage of the right shapes, for the state before the first level."""
    one, no = jnp.ones((), distance.dtype), jnp.asarray(False)
    rows = jnp.ones(problem.is_equality.shape, distance.dtype)
    bracket = Bracket(-jnp.inf * one, jnp.inf * one, one, no)
    level = Level(one, one, one, rows, rows, rows, one, distance)
    return Stage(bracket, level, one, one, one, one, one, jnp.int32(0), no, no)


def next_stage(
    stage: Stage,
    report: Report,
    derivatives: Linearisation,
    iterate: Iterate,
    scales: Scales,
    settings: Settings,
    opening: Array,
    warm: Array,
) -> tuple[Stage, Iterate]:
    """The first stage if `opening`, or else the one after `stage`, with its dual estimates."""
    first = _cold_plan(derivatives, iterate, scales, settings)
    if settings.warm_start is not None:
        first = select(warm, _warm_plan(first, derivatives, scales, settings), first)
    later = _later_plan(stage, report, derivatives, iterate, scales, settings)
    return _realise(select(opening, first, later), stage, derivatives, iterate, scales, settings)


def _cold_plan(
    derivatives: Linearisation, iterate: Iterate, scales: Scales, settings: Settings
) -> _Plan:
    one = jnp.ones_like(derivatives.value)
    shares = jnp.where(derivatives.problem.is_equality, 0, _FIRST_SLOPE * one)
    return _Plan(
        bisection.open_bracket(*settings.bracket, derivatives.value, scales.objective),
        _FIRST_WEIGHT * one,
        _FIRST_SMOOTHING * one,
        (_FIRST_BARRIER / 100 if derivatives.is_large else _FIRST_BARRIER) * one,
        shares / scales.rows * (scales.objective / _FIRST_WEIGHT),
        jnp.zeros_like(iterate.forces),
        jnp.int32(0),
        restoring=jnp.asarray(False),
        cold=jnp.asarray(True),
    )


def _warm_plan(
    cold: _Plan, derivatives: Linearisation, scales: Scales, settings: Settings
) -> _Plan:
    """Open where the earlier solve closed: at its level, with little smoothing."""
    earlier, value = settings.warm_start, derivatives.value
    assert earlier is not None
    return cold._replace(
        bracket=bisection.open_bracket(
            earlier.target, jnp.inf * cold.weight, value, scales.objective
        ),
        weight=jnp.minimum(cold.weight, _AIMED_SLOPE / _demand(earlier.multipliers, scales)),
        smoothing=jnp.full_like(value, derivatives.problem.rounding**0.5),
        fineness=jnp.zeros_like(value),
        multipliers=earlier.multipliers,
        bound_multipliers=earlier.bound_multipliers,
        cold=jnp.asarray(False),
    )


def _demand(multipliers: Array, scales: Scales) -> Array:
    """The largest p' that these multipliers need, per unit of weight."""
    return largest(multipliers * scales.rows) / scales.objective


def _later_plan(
    stage: Stage,
    report: Report,
    derivatives: Linearisation,
    iterate: Iterate,
    scales: Scales,
    settings: Settings,
) -> _Plan:
    problem, value, level = derivatives.problem, derivatives.value, stage.level
    violations = problem.violations(derivatives.rows)
    feasible = is_nearly_feasible(derivatives, scales, settings.tolerance)
    shares = problem.signed(iterate.slopes)
    widths = violations * level.row_weights / level.widths
    stubborn = largest(violations) > 0.7 * stage.violation
    gives_way = jnp.any((jnp.abs(shares) > _SATURATED_SLOPE) & (widths > 0.1))
    # The estimates of p' may lag, but a solved level that stays far outside has given way too.
    gives_way |= report.solved & stubborn & (largest(widths) > 10) & (largest(shares) > 0.5)
    closing_weight = jnp.maximum(level.objective_weight(value), stage.opening_weight / 10)
    collapsed = closing_weight <= stage.opening_weight / 10
    outcome = Outcome(
        reached=~stage.restoring & ~gives_way & collapsed,
        too_low=~stage.restoring & gives_way,
        exact=~stage.restoring & ~gives_way & ~collapsed & report.solved,
    )

    multipliers = shares * level.row_weights / closing_weight
    wanted = jnp.where(outcome.too_low, _WEIGHT_CUT, _AIMED_SLOPE) / _demand(multipliers, scales)
    # A level that was cut short may only have been slow to reach its rows.
    deepest = jnp.where(report.solved, _WEIGHT_CUT, 0.5)
    ceiling = jnp.where(outcome.too_low, 1, 10) * stage.weight
    weight = jnp.clip(wanted, deepest * stage.weight, jnp.minimum(ceiling, _MOST_WEIGHT))
    weight = jnp.where(stage.restoring, stage.weight, jnp.maximum(weight, problem.rounding**1.5))
    aim = value - weight / scales.objective / level.steepness / level.steepness
    bracket = bisection.narrow(stage.bracket, outcome, value, scales.objective, feasible, aim)

    fruitless = jnp.where(outcome.too_low & stubborn, stage.fruitless + report.solved, 0)
    restoring = jnp.where(
        stage.restoring, ~feasible & (gives_way | ~report.solved), fruitless >= _MOST_FRUITLESS
    )
    # A runaway shows the problem to be unbounded only once it has been made feasible.
    restoring |= has_escaped(derivatives, scales) & ~feasible
    smoothing, fineness = _sharpen(stage, report, outcome, restoring, derivatives)
    return _Plan(
        bracket,
        weight,
        smoothing,
        fineness,
        jnp.where(stage.restoring, 0, multipliers),
        jnp.where(stage.restoring | restoring, 0, iterate.forces / closing_weight),
        fruitless,
        restoring,
        cold=jnp.asarray(False),
    )


def _sharpen(
    stage: Stage, report: Report, outcome: Outcome, restoring: Array, derivatives: Linearisation
) -> tuple[Array, Array]:
    """ε and the barrier's fineness: smaller after an exact level, larger after a stuck one."""
    smoothing, fineness = stage.level.smoothing, stage.fineness
    rounding = derivatives.problem.rounding
    # A stiff row hides gentle curvature in rounding, so ε is tiny only where it has to be.
    floor = jnp.where(report.smoothing_limits, rounding**1.7, jnp.minimum(smoothing, rounding**0.3))
    # Narrower than the violation, ε would turn a curved valley into a groove to crawl along.
    violation = largest(derivatives.problem.violations(derivatives.rows) * stage.level.row_weights)
    floor = jnp.maximum(floor, jnp.minimum(smoothing, violation / 3))
    floor = jnp.where(restoring, rounding**0.6, floor)
    finer = jnp.maximum(smoothing * _SMOOTHING_CUT, floor)
    thinner = fineness * jnp.minimum(_BARRIER_CUT, fineness / _FIRST_BARRIER)
    # Among many bounds, some always jam a step when μ falls quickly.
    thinner = fineness * _SMOOTHING_CUT if derivatives.is_large else thinner
    sharpen = outcome.exact | (restoring & report.solved)
    soften = report.stuck & ~report.solved
    return (
        jnp.where(
            soften,
            jnp.minimum(10 * smoothing, _FIRST_SMOOTHING),
            jnp.where(sharpen, finer, smoothing),
        ),
        jnp.where(
            soften,
            jnp.clip(100 * fineness, smoothing**2, _FIRST_BARRIER),
            jnp.where(outcome.exact, thinner, fineness),
        ),
    )


def _row_widths(plan: _Plan, slopes: Array, derivatives: Linearisation) -> Array:
    """Each row's ε.

    Conjugate gradients slow down with the root of the stiffest row's p'/ε. In a large
    matrix-free problem the busy rows therefore stay wide and rely on their shifts. They
    narrow only once ε has fallen so far that the shifts are evidently not enough.
    """
    if not derivatives.is_large:
        return jnp.full_like(slopes, plan.smoothing)
    wide = jnp.minimum(
        slopes * derivatives.spread / plan.weight / 100, jnp.minimum(1e7 * plan.smoothing, 0.2)
    )
    return jnp.where(plan.restoring, plan.smoothing, jnp.maximum(plan.smoothing, wide))


def _realise(
    plan: _Plan,
    previous: Stage,
    derivatives: Linearisation,
    iterate: Iterate,
    scales: Scales,
    settings: Settings,
) -> tuple[Stage, Iterate]:
    problem, value, box = derivatives.problem, derivatives.value, derivatives.problem.box
    violations = problem.violations(derivatives.rows)
    objective_weight = plan.weight / scales.objective
    gap = jnp.maximum(value - plan.bracket.target, bisection.least_gap(value, scales.objective))

    # With f set aside the rows weigh the same, so that the violation is least in the user's units.
    common = 1 / largest(jnp.where(violations > 0, scales.rows, 0))
    equal = jnp.clip(common, 1e-8 / scales.rows, 1e4 / scales.rows)
    equal = jnp.where(previous.restoring, previous.level.row_weights, equal)
    row_weights = jnp.where(plan.restoring, equal, 1 / scales.rows)

    shares = plan.multipliers * objective_weight / row_weights
    slopes = problem.unsigned(jnp.clip(shares, -_SATURATED_SLOPE, _SATURATED_SLOPE))
    slopes = jnp.where(plan.restoring, iterate.slopes, jnp.maximum(slopes, problem.rounding**2))
    # The shift puts an active row at zero without a tiny ε.
    least_slope = jnp.minimum(_LEAST_SHIFTED_SLOPE, plan.smoothing) / derivatives.spread
    widths = _row_widths(plan, slopes, derivatives)
    shifts = inverse_slope(jnp.maximum(slopes, jnp.maximum(least_slope, problem.rounding)), widths)
    shifts += 2 * rounding_margin(problem, scales, settings.tolerance) * row_weights
    shifts = jnp.where(plan.cold | plan.restoring, 0, shifts)

    unit = jnp.maximum(plan.weight, largest(problem.signed(slopes)))
    unit = jnp.minimum(jnp.where(plan.restoring, largest(violations * row_weights), unit), 0.1)
    final_barrier = settings.tolerance / 10 * objective_unit(scales) * objective_weight
    barrier = jnp.maximum(unit * plan.fineness / derivatives.spread, final_barrier)
    barrier = jnp.where(plan.restoring, unit * plan.smoothing / 10 / derivatives.spread, barrier)
    reach = jnp.maximum(iterate.distance, jnp.where(box.fixed, 1, scales.variables)[None])
    # Between two bounds the same d₀ on each side cancels, and leaves the plain barrier.
    reach = jnp.where(jnp.isfinite(box.width)[None], jnp.maximum(reach, reach[::-1]), reach)
    forces = plan.bound_multipliers * objective_weight
    forces = jnp.where(box.present, jnp.where(forces > 0, forces, barrier / iterate.distance), 0)

    level = Level(
        plan.bracket.target,
        jnp.where(plan.restoring, 0, jnp.sqrt(objective_weight) / jnp.sqrt(gap)),
        plan.smoothing,
        widths,
        row_weights,
        shifts,
        barrier,
        _NEUTRAL_DISTANCE * reach,
    )
    stage = Stage(
        plan.bracket,
        level,
        plan.weight,
        objective_weight,
        unit,
        plan.fineness,
        largest(violations),
        plan.fruitless,
        plan.restoring,
        plan.restoring & (plan.smoothing < previous.level.smoothing),
    )
    return stage, iterate._replace(slopes=slopes, forces=forces)
