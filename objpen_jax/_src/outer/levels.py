"""The levels: how the first opens, how μ falls, and how stiff the rows are."""

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import finite_or, select, when
from objpen_jax._src.inner.penalty import Iterate, Level
from objpen_jax._src.inner.proposal import Proposal
from objpen_jax._src.inner.protocol import InnerSolver
from objpen_jax._src.outer import restoration, warm
from objpen_jax._src.outer.bisection import Bracket, open_bracket
from objpen_jax._src.outer.certificate import objective_unit, rounding_margin
from objpen_jax._src.outer.state import MARGIN, Caution, Here, State, fresh_caution
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Scales, Settings
from objpen_jax._src.xla.kernels import dot, largest, total

# A cold start's scaled μ and multipliers. Much more would push x out of the user's basin.
_FIRST_PRESSURE = 0.05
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
    margins = 2 * rounding_margin(here.derivatives.problem, here.scales, settings.tolerance)
    level = state.level._replace(margins=margins)
    switching = ~state.opening & restoration.should_switch(here, state, settings.tolerance)
    opening, is_warm = state.opening | switching, state.warm & ~switching

    def opened() -> tuple[Level, Iterate, Bracket, Caution]:
        caps, value = restoration.caps(here), here.derivatives.value
        fresh = level._replace(
            smoothing=_usual_smoothing(inner, here.derivatives),
            restoring=level.restoring ^ switching,
            caps=caps,
            first_violation=restoration.violation(here.derivatives, caps),
        )
        bracket = open_bracket(*settings.bracket, value, here.scales.objective)
        return *_open(here, settings, fresh, state.iterate, is_warm), bracket, fresh_caution(caps)

    lowered = level._replace(barrier=_next_barrier(here, level, state))
    continued = lowered, state.iterate, state.bracket, state.caution
    new, iterate, bracket, caution = when(opening, opened, continued)
    if settings.relaxation is not None:
        least = jnp.where(new.restoring, 0, settings.relaxation)
        new = new._replace(barrier=jnp.maximum(new.barrier, least))
    if settings.warm_start is not None:
        raised = warm.with_multipliers_raised(here.derivatives.problem, here.scales, new, iterate)
        iterate = select(is_warm, raised, iterate)
    state = state._replace(level=new, iterate=iterate, bracket=bracket, caution=caution)
    state = state._replace(opening=jnp.asarray(False), warm=is_warm)
    return state, opening | (new.barrier < level.barrier / 2)


def _open(
    here: Here, settings: Settings, level: Level, iterate: Iterate, is_warm: Array
) -> tuple[Level, Iterate]:
    problem, rows = here.derivatives.problem, here.derivatives.rows
    scales = level.units(here.scales)
    barrier, slack = _FIRST_PRESSURE * scales.objective, jnp.maximum(-rows, MARGIN * scales.rows)
    multipliers = jnp.where(level.restoring, level.caps / 2, barrier / scales.rows)
    multipliers = jnp.where(problem.is_equality, 0, multipliers)
    forces = jnp.broadcast_to(barrier / scales.variables, iterate.forces.shape)
    if (earlier := settings.warm_start) is not None:
        cold = barrier, slack, multipliers, forces
        barrier, slack, multipliers, forces = select(
            is_warm, warm.opening(earlier, rows, scales, settings), cold
        )
    slack = jnp.where(problem.is_equality, 0, slack)
    forces = jnp.where(problem.box.present, forces, 0)
    level = level._replace(barrier=barrier, strength=_wanted_strength(multipliers, scales))
    return level, iterate._replace(slack=slack, forces=forces, multipliers=multipliers)


def _next_barrier(here: Here, level: Level, state: State) -> Array:
    """μ follows the mean product down, the faster the longer the last step was."""
    derivatives, iterate, length = here.derivatives, state.iterate, state.caution.length
    problem, box, scales = derivatives.problem, derivatives.problem.box, level.units(here.scales)
    unit = scales.objective
    pairs = total(box.present.astype(unit.dtype)) + total((~problem.is_equality).astype(unit.dtype))
    count = jnp.maximum(pairs, 1)
    mean = (dot(iterate.forces, iterate.distance) + dot(iterate.multipliers, iterate.slack)) / count
    cut = jnp.clip((1 - length) ** 2, jnp.minimum(_FAST_CUT, jnp.sqrt(mean / unit)), _SLOW_CUT)

    # A variable that is pressed toward a bound can gain no more than its distance allows.
    slope = level.weight * derivatives.gradient + derivatives.backward(iterate.multipliers)
    pressed = box.present & (box.inward * slope[None] > 0)
    room = jnp.where(box.total(pressed), box.total(pressed * iterate.distance), jnp.inf)
    dual = largest((slope - box.push(iterate.forces)) * jnp.minimum(room, scales.variables))
    residual = level.weight * jnp.abs(level.residual(derivatives.rows, iterate.slack))
    residual = jnp.maximum(residual - 10 * problem.rounding * scales.rows, 0)
    owed = jnp.abs(iterate.multipliers) * residual
    primal = largest(jnp.maximum(owed / unit, residual / scales.rows))
    # On a mesh the multipliers grow with the stages, and the error in their balance with them.
    error = jnp.maximum(dual / unit / (level.strength / _RESERVE), primal)
    error = jnp.clip(error - 100 * problem.rounding, 0, 1)
    # A row with no interior keeps that error up for ever, so idle steps loosen the hold.
    most = level.barrier * jnp.where(state.watch.idle_steps > 0, _FAST_CUT, 1)
    held = jnp.minimum(_ERROR_SHARE * unit * error * jnp.sqrt(error), most)
    # Only what the violations will yet cost f can raise μ. A start may hide that cost,
    # and then over half of each step is blocked.
    rising = jnp.where(length < 0.5, jnp.minimum(total(owed) / count, _RISE * level.barrier), 0)
    floor = 1e-3 * problem.rounding**2 * objective_unit(scales)
    return jnp.maximum(jnp.maximum(cut * mean, held), jnp.maximum(rising, floor))


def _wanted_strength(multipliers: Array, scales: Scales) -> Array:
    return _RESERVE * jnp.maximum(largest(multipliers * scales.rows) / scales.objective, 1)


def _usual_smoothing(inner: InnerSolver, derivatives: Linearisation) -> Array:
    """Stiffer rows would hide gentle curvature in the rounding of the factorisation."""
    least = _RESERVE * derivatives.problem.rounding**0.5
    return jnp.full_like(derivatives.value, max(inner.smoothing, least))


def adapt_rows(inner: InnerSolver, proposal: Proposal) -> Level:
    """The rows soften if the linear solve could not cope, and stiffen if they gave way."""
    penalty, answer = proposal.penalty, proposal.attempt.answer
    level, smoothing = penalty.level, penalty.level.smoothing
    give = smoothing / level.strength * dot(answer.multipliers, answer.multipliers)
    usual = jnp.clip(_usual_smoothing(inner, penalty.derivatives), smoothing / 3, smoothing * 3)
    # A give that f cannot show is the rows' rounding, which stiffer rows would only magnify.
    yielding = give > jnp.abs(proposal.energy) + penalty.problem.rounding
    changed = jnp.where(yielding, smoothing / 10, usual)
    changed = jnp.where(answer.accurate, changed, 10 * smoothing)
    # A wild step predicts wild multipliers, so the strength follows them only so fast.
    wanted = finite_or(_wanted_strength(proposal.predicted[0], penalty.scales), level.strength)
    return level._replace(
        smoothing=jnp.clip(changed, penalty.problem.rounding**2, 1),
        strength=jnp.clip(wanted, level.strength / 2, _RESERVE * level.strength),
    )
