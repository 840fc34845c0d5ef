"""Step 2, minimising G unscaled and unshifted, as turns of the shared driver."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import finite_or, select
from objpen_jax._src.inner import damping
from objpen_jax._src.inner.protocol import InnerSolver
from objpen_jax._src.outer import certificate, progress
from objpen_jax._src.outer import status as statuses
from objpen_jax._src.outer.bisection import Bracket
from objpen_jax._src.outer.certificate import Candidate
from objpen_jax._src.outer.driver import Method
from objpen_jax._src.outer.progress import Record
from objpen_jax._src.outer.verdict import PATIENCE
from objpen_jax._src.paper import costs, levels
from objpen_jax._src.problem import scaling
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Problem, Scales, Settings
from objpen_jax._src.xla.kernels import dot, largest

# A level that has not been minimised in this many steps will not be.
_LEVEL_STEPS = 100
# After this many levels in a row that changed neither M nor ε, the solve has stalled.
_MOST_IDLE_LEVELS = 12
# Halving this often takes any step below rounding.
_MOST_TRIALS = 60
# Estimates that have settled at a limit of the slope would hide the kinks from the next level.
_FRESH_SLOPE = 1e-3


class State(NamedTuple):
    x: Array
    estimates: Array
    """Of the slope of each row's cost."""
    bracket: Bracket
    smoothing: Array
    ended: Array
    solved: Array
    """Whether the level that has ended was minimised."""
    idle_levels: Array
    passes: Array
    hint: Array
    memory: Any
    least_scale: Array
    record: Record


class Model(NamedTuple):
    """Newton's step on G, with the derivatives of G's terms that it predicts."""

    step: Array
    weight: Array
    slopes: Array
    promised: Array
    curvature_sizes: Array
    indefinite: Array


def start(problem: Problem, inner: InnerSolver, x: Array, settings: Settings) -> State:
    (lower, upper), one, no = settings.bracket, jnp.ones((), x.dtype), jnp.asarray(False)
    return State(
        x,
        jnp.full(problem.is_equality.shape, 0.5, x.dtype),
        Bracket(lower, upper, (lower + upper) / 2, levels.WIDTH * one),  # Step 1
        settings.constants[0],
        ~no,
        no,
        jnp.int32(0),
        jnp.int32(0),
        damping.SLIGHT * one,
        inner.first_memory(x),
        scaling.least_variable_scale(problem.box, x),
        progress.blank_record(problem, x, settings),
    )


def turn(
    algorithm: int, problem: Problem, inner: InnerSolver, settings: Settings, state: State
) -> tuple[State, Candidate]:
    derivatives = inner.linearise(problem, state.x)
    scales, culprits = scaling.measure(derivatives, state.least_scale)
    opening = state.ended
    state = select(opening, _next_level(algorithm, derivatives, scales, settings, state), state)
    cost: costs.Power | costs.Smoothed = (
        costs.Power(settings.constants[2], problem.rounding)
        if algorithm == 10
        else costs.Smoothed(state.smoothing, problem.rounding)
    )
    state, model = _newton(inner, derivatives, scales, cost, state)
    state, point = _judge(derivatives, scales, culprits, settings, model, state)
    moving = state.record.status == statuses.RUNNING
    noise = jnp.abs(model.weight) * (jnp.abs(derivatives.value) + scales.objective)
    noise = 10 * problem.rounding * (noise + dot(state.estimates, scales.rows))
    trials, length = _search(derivatives, cost, state.bracket.target, model, noise, moving)
    # The paper minimises exactly, so only rounding or G = 0 ends a level.
    solved = (model.promised <= noise) | levels.is_zero(
        derivatives, state.bracket.target, settings.tolerance
    )
    record = progress.note_step(state.record, moving, opening, trials)
    following = state._replace(
        x=jnp.where(length > 0, state.x + length * model.step, state.x),
        estimates=cost.next_estimate(state.estimates, finite_or(model.slopes, state.estimates)),
        ended=solved | (length == 0) | (record.level_steps >= _LEVEL_STEPS),
        solved=solved,
        record=record,
    )
    return following, point


def _next_level(
    algorithm: int, derivatives: Linearisation, scales: Scales, settings: Settings, state: State
) -> State:
    bracket, smoothing, moved = levels.next_level(
        algorithm, derivatives, scales, settings, state.bracket, state.smoothing, state.solved
    )
    width = (bracket.upper - bracket.lower) / jnp.maximum(jnp.abs(bracket.target), 1)
    progressed = (moved | (smoothing < state.smoothing)) & (
        width > 100 * derivatives.problem.rounding
    )
    fresh = jnp.clip(state.estimates, _FRESH_SLOPE, None if algorithm == 10 else 1 - _FRESH_SLOPE)
    return state._replace(
        bracket=bracket,
        smoothing=smoothing,
        estimates=jnp.where(moved, fresh, state.estimates),
        idle_levels=jnp.where(progressed, 0, state.idle_levels + 1),
    )


def _newton(
    inner: InnerSolver, derivatives: Linearisation, scales: Scales, cost: Any, state: State
) -> tuple[State, Model]:
    weight = state.bracket.weight(derivatives.value)
    slopes, secants = cost.slopes_and_secants(derivatives.rows, state.estimates)
    gradient = weight * derivatives.gradient + derivatives.backward(slopes)
    typical = jnp.maximum(jnp.abs(weight), derivatives.problem.rounding**0.5) * scales.objective
    units = scales._replace(objective=jnp.maximum(typical, largest(state.estimates * scales.rows)))
    scale, unit = units.variables, units.objective
    # Below M the true Hessian is slightly indefinite, which would send steps along f = M.
    system, memory = inner.system(
        derivatives, jnp.maximum(weight, 0), state.estimates, units, state.memory
    )
    softness = unit / jnp.maximum(secants * scales.rows**2, derivatives.problem.rounding**2 * unit)
    no_rows = jnp.zeros_like(slopes)
    right = -gradient * scale / unit, no_rows
    attempt = damping.damped_step(system, 0 * scale, softness, right, 0 * unit, state.hint)

    # The square adds ∇f·∇fᵀ/w to the Hessian, which the Sherman-Morrison formula brings in.
    steep = derivatives.gradient * scale * lax.rsqrt(levels.WIDTH * unit)
    along = system.solve(attempt.factor, (steep, no_rows)).step
    step = attempt.answer.step - along * dot(steep, attempt.answer.step) / (1 + dot(steep, along))
    move = scale * step
    model = Model(
        move,
        weight + dot(derivatives.gradient, move) / levels.WIDTH,
        slopes + secants * derivatives.forward(move),
        -dot(gradient, move),
        system.curvature_sizes() * unit / (typical / scales.objective),
        attempt.indefinite,
    )
    hint = jnp.where(attempt.damping > 0, attempt.damping, state.hint)
    return state._replace(memory=memory, hint=hint), model


def _judge(
    derivatives: Linearisation,
    scales: Scales,
    culprits: Array,
    settings: Settings,
    model: Model,
    state: State,
) -> tuple[State, Candidate]:
    no_sides, tolerance = derivatives.problem.box.limits, settings.tolerance
    multipliers = jnp.where(model.weight > 0, model.slopes / model.weight, 0)
    point, check = certificate.check_kkt(
        derivatives,
        scales,
        no_sides,
        multipliers,
        no_sides,
        lambda: model.curvature_sizes,
        settings,
        jnp.asarray(True),
    )
    passing, no = (culprits == 0) & (check.error <= 1), jnp.asarray(False)
    short = progress.distance(model.step, scales) <= 100 * tolerance
    status = statuses.decide(
        statuses.Evidence(
            nonfinite=culprits != 0,
            certified=passing,
            settled=(~model.indefinite & short) | (state.passes >= PATIENCE),
            least_violation=no,
            diverged=no,
            stalled=state.idle_levels > _MOST_IDLE_LEVELS,
            out_of_steps=state.record.steps >= settings.max_steps,
        )
    )
    record = state.record._replace(status=status, scales=scales)
    record = progress.note_point(record, derivatives, point, culprits, tolerance, passing, passing)
    return state._replace(record=record, passes=state.passes + passing), point


def _search(
    derivatives: Linearisation, cost: Any, target: Array, model: Model, noise: Array, wanted: Array
) -> tuple[Array, Array]:
    """The number of trials, and the share of the step at which G fell, or zero."""
    problem, here = derivatives.problem, cost.cost(derivatives.rows)

    def attempt(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        trials, _, length = last
        x = derivatives.x + length * model.step
        # As differences, or the square would swamp the rest.
        rise = problem.objective(x) - derivatives.value
        change = rise * (2 * (derivatives.value - target) + rise)
        accepted = change + jnp.sum(cost.cost(problem.rows(x)) - here) <= noise
        return trials + 1, accepted, jnp.where(accepted, length, length / 2)

    trials = jnp.where(wanted & jnp.isfinite(largest(model.step)), jnp.int32(0), _MOST_TRIALS)
    trials, accepted, length = lax.while_loop(
        lambda last: ~last[1] & (last[0] < _MOST_TRIALS),
        attempt,
        (trials, jnp.asarray(False), jnp.ones_like(noise)),
    )
    return trials, jnp.where(accepted, length, 0)


METHODS = {
    algorithm: Method(start, functools.partial(turn, algorithm), lambda state: state.smoothing)
    for algorithm in (7, 9, 10)
}
