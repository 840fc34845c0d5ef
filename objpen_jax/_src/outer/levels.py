"""The levels: how the first opens, how μ falls, and how stiff the rows are."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import finite_or, select, when
from objpen_jax._src.inner.penalty import Iterate, Level
from objpen_jax._src.inner.proposal import Proposal
from objpen_jax._src.inner.protocol import InnerSolver
from objpen_jax._src.outer import bisection, restoration
from objpen_jax._src.outer.certificate import objective_unit, rounding_margin
from objpen_jax._src.outer.state import MARGIN, Here, State, fresh_caution
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Scales, Settings
from objpen_jax._src.xla.kernels import dot, largest, total

# A cold start's scaled μ and multipliers. Much more would push x out of the user's basin.
_FIRST_PRESSURE = 0.05
# A warm start's μ, as a share of the tolerance: too small to move a solution.
_WARM_BARRIER = 1e-3
# μ rises at most by this factor in a step, since a wild step predicts wild multipliers.
_RISE = 10.0
# μ is at most this share of the mean product of slack and multiplier after a whole step, and
# at most the second after any step.
_FAST_CUT, _SLOW_CUT = 0.1, 0.8
# μ keeps this share of the KKT error to the power 1.5, or the slacks would close too early.
_ERROR_SHARE = 0.01
# The rows' strength is this many times the largest scaled multiplier, so that p' stays far from
# its limits.
_RESERVE = 100.0


def end_level(
    here: Here, inner: InnerSolver, settings: Settings, state: State
) -> tuple[State, Array]:
    """Lower μ, and say whether a new level opens. One does too when f is set aside or returns."""
    derivatives = here.derivatives
    margins = 2 * rounding_margin(derivatives.problem, here.scales, settings.tolerance)
    level = state.level._replace(margins=margins)
    switching = ~state.opening & restoration.should_switch(here, state, settings.tolerance)
    opening, warm = state.opening | switching, state.warm & ~switching

    def opened() -> tuple[Any, ...]:
        caps = restoration.caps(here)
        fresh = level._replace(
            restoring=level.restoring ^ switching,
            caps=caps,
            smoothing=0 * level.smoothing + _usual_smoothing(inner, derivatives),
        )
        fresh, iterate = _open(
            derivatives, fresh.units(here.scales), settings, fresh, state.iterate, warm
        )
        bracket = bisection.open_bracket(
            *settings.bracket, derivatives.value, here.scales.objective
        )
        return (
            fresh,
            iterate,
            bracket,
            fresh_caution(caps),
            restoration.violation(derivatives, caps),
        )

    def continued() -> tuple[Any, ...]:
        barrier = _next_barrier(
            derivatives, level.units(here.scales), level, state.iterate, state.caution.length
        )
        return (
            level._replace(barrier=barrier),
            state.iterate,
            state.bracket,
            state.caution,
            state.restored_from,
        )

    new, iterate, bracket, caution, restored_from = when(opening, opened, continued())
    if settings.relaxation is not None:
        new = new._replace(
            barrier=jnp.maximum(new.barrier, jnp.where(new.restoring, 0, settings.relaxation))
        )
    state = state._replace(
        level=new,
        iterate=iterate,
        bracket=bracket,
        caution=caution,
        restored_from=restored_from,
        warm=warm,
        opening=jnp.asarray(False),
    )
    return state, opening | (new.barrier < level.barrier / 2)


def _open(
    derivatives: Linearisation,
    scales: Scales,
    settings: Settings,
    level: Level,
    iterate: Iterate,
    warm: Array,
) -> tuple[Level, Iterate]:
    problem, box, rows, unit = (
        derivatives.problem,
        derivatives.problem.box,
        derivatives.rows,
        scales.objective,
    )
    barrier = _FIRST_PRESSURE * unit
    slack = jnp.maximum(-rows, MARGIN * scales.rows)
    multipliers = jnp.where(level.restoring, level.caps / 2, barrier / scales.rows)
    multipliers = jnp.where(problem.is_equality, 0, multipliers)
    forces = barrier / jnp.where(box.fixed, 1, scales.variables)[None] + 0 * iterate.forces
    if (earlier := settings.warm_start) is not None:
        least = _WARM_BARRIER * settings.tolerance * objective_unit(scales)
        least = least if settings.relaxation is None else jnp.maximum(least, settings.relaxation)
        # Of a slack and its multiplier, the smaller is raised until their product is μ.
        near = jnp.maximum(
            -rows, least / jnp.maximum(earlier.multipliers, jnp.sqrt(least * unit) / scales.rows)
        )
        kept = jnp.where(
            problem.is_equality, earlier.multipliers, jnp.maximum(earlier.multipliers, least / near)
        )
        held = jnp.maximum(earlier.bound_multipliers, least / iterate.distance)
        barrier, slack, multipliers, forces = select(
            warm, (least, near, kept, held), (barrier, slack, multipliers, forces)
        )
    slack, forces = jnp.where(problem.is_equality, 0, slack), jnp.where(box.present, forces, 0)
    level = level._replace(barrier=barrier, strength=_wanted_strength(multipliers, scales))
    return level, iterate._replace(slack=slack, forces=forces, multipliers=multipliers)


def _next_barrier(
    derivatives: Linearisation, scales: Scales, level: Level, iterate: Iterate, length: Array
) -> Array:
    """μ follows the mean product down, the faster the longer the last step was."""
    problem, box, unit = derivatives.problem, derivatives.problem.box, scales.objective
    weight = jnp.where(level.restoring, 0, jnp.ones_like(unit))
    count = jnp.maximum(
        total(box.present.astype(unit.dtype)) + total((~problem.is_equality).astype(unit.dtype)), 1
    ).astype(unit.dtype)
    mean = (dot(iterate.forces, iterate.distance) + dot(iterate.multipliers, iterate.slack)) / count
    wanted = mean * jnp.clip(
        (1 - length) ** 2, jnp.minimum(_FAST_CUT, jnp.sqrt(mean / unit)), _SLOW_CUT
    )

    # A variable that is pressed toward a bound can gain no more than its distance allows.
    slope = weight * derivatives.gradient + derivatives.backward(iterate.multipliers)
    pressed = box.present & (box.inward * slope[None] > 0)
    room = jnp.where(
        box.total(pressed),
        jnp.minimum(box.total(jnp.where(pressed, iterate.distance, 0)), scales.variables),
        scales.variables,
    )
    size = jnp.maximum(unit, level.strength * unit / _RESERVE**2)
    residual = weight * (derivatives.rows + level.margins + iterate.slack)
    owed = jnp.abs(iterate.multipliers * residual)
    error = largest((slope - box.push(iterate.forces)) * room) / size
    error = jnp.maximum(error, largest(jnp.maximum(owed / unit, jnp.abs(residual) / scales.rows)))
    error = jnp.clip(error - 100 * problem.rounding, 0, 1)
    wanted = jnp.maximum(
        wanted, jnp.minimum(_ERROR_SHARE * unit * error * jnp.sqrt(error), level.barrier)
    )
    # Only what the violations will yet cost f can raise μ. A start may hide that cost,
    # and then over half of each step is blocked.
    rising = jnp.where(length < 0.5, jnp.minimum(total(owed) / count, _RISE * level.barrier), 0)
    return jnp.maximum(
        jnp.maximum(wanted, rising), 1e-3 * problem.rounding**2 * objective_unit(scales)
    )


def _wanted_strength(multipliers: Array, scales: Scales) -> Array:
    return _RESERVE * jnp.maximum(largest(multipliers * scales.rows) / scales.objective, 1)


def _usual_smoothing(inner: InnerSolver, derivatives: Linearisation) -> float:
    """Stiffer rows would hide gentle curvature in the rounding of the factorisation."""
    return max(inner.smoothing, _RESERVE * derivatives.problem.rounding**0.5)


def adapt_rows(inner: InnerSolver, proposal: Proposal) -> Level:
    """The rows soften if the linear solve could not cope, and stiffen if they gave way."""
    penalty, answer = proposal.penalty, proposal.attempt.answer
    level, smoothing = penalty.level, penalty.level.smoothing
    gave_way = smoothing / level.strength * dot(answer.multipliers, answer.multipliers) > jnp.abs(
        proposal.energy
    )
    usual = jnp.clip(
        _usual_smoothing(inner, penalty.derivatives) + 0 * smoothing, smoothing / 3, smoothing * 3
    )
    changed = jnp.where(answer.accurate, jnp.where(gave_way, smoothing / 10, usual), 10 * smoothing)
    # A wild step predicts wild multipliers, so the strength follows them only so fast.
    wanted = _wanted_strength(proposal.predicted[0], penalty.scales)
    return level._replace(
        smoothing=jnp.clip(changed, penalty.problem.rounding**2, 1),
        strength=jnp.clip(
            finite_or(wanted, level.strength), level.strength / 2, _RESERVE * level.strength
        ),
    )
