"""Step 2, minimising G unscaled and unshifted, as turns of the shared driver."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import finite_or, select
from objpen_jax._src.newton import inertia
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.paper import costs, levels
from objpen_jax._src.problem import scaling
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Options, Problem, Scales
from objpen_jax._src.solve import certificate, stall
from objpen_jax._src.solve import record as progress
from objpen_jax._src.solve import status as statuses
from objpen_jax._src.solve.bracket import Bracket
from objpen_jax._src.solve.certificate import Candidate
from objpen_jax._src.solve.record import Record
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.xla.kernels import dot, inf_norm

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


def start(problem: Problem, inner: InnerSolver, x: Array, options: Options) -> State:
    (lower, upper), one, no = options.bracket, jnp.ones((), x.dtype), jnp.asarray(False)
    return State(
        x,
        jnp.full(problem.is_equality.shape, 0.5, x.dtype),
        Bracket(lower, upper, (lower + upper) / 2, levels.WIDTH * one),  # Step 1
        options.constants[0],
        ~no,
        no,
        jnp.int32(0),
        jnp.int32(0),
        inertia.FIRST_DELTA_W * one,
        inner.first_memory(x),
        scaling.least_variable_scale(problem.box, x),
        progress.blank_record(problem, x, options),
    )


def turn(
    algorithm: int, problem: Problem, inner: InnerSolver, options: Options, state: State
) -> tuple[State, Candidate]:
    derivatives = inner.linearise(problem, state.x)
    scales, culprits = scaling.measure(derivatives, state.least_scale)
    opening = state.ended
    state = select(opening, _next_level(algorithm, derivatives, scales, options, state), state)
    cost: costs.Power | costs.Smoothed = (
        costs.Power(options.constants[2], problem.machine_eps)
        if algorithm == 10
        else costs.Smoothed(state.smoothing, problem.machine_eps)
    )
    state, model = _newton(inner, derivatives, scales, cost, state)
    state, point = _judge(derivatives, scales, culprits, options, model, state)
    moving = state.record.status == statuses.RUNNING
    noise = jnp.abs(model.weight) * (jnp.abs(derivatives.value) + scales.objective)
    noise = 10 * problem.machine_eps * (noise + dot(state.estimates, scales.rows))
    trials, length = _search(derivatives, cost, state.bracket.target, model, noise, moving)
    # The paper minimises exactly, so only rounding or G = 0 ends a level.
    solved = (model.promised <= noise) | levels.is_zero(
        derivatives, state.bracket.target, options.tolerance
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
    algorithm: int, derivatives: Linearisation, scales: Scales, options: Options, state: State
) -> State:
    bracket, smoothing, moved = levels.next_level(
        algorithm, derivatives, scales, options, state.bracket, state.smoothing, state.solved
    )
    width = (bracket.upper - bracket.lower) / jnp.maximum(jnp.abs(bracket.target), 1)
    progressed = (moved | (smoothing < state.smoothing)) & (
        width > 100 * derivatives.problem.machine_eps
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
    typical = jnp.maximum(jnp.abs(weight), derivatives.problem.machine_eps**0.5) * scales.objective
    units = scales._replace(objective=jnp.maximum(typical, inf_norm(state.estimates * scales.rows)))
    scale, unit = units.variables, units.objective
    # Below M the true Hessian is slightly indefinite, which would send steps along f = M.
    system, memory = inner.system(
        derivatives, jnp.maximum(weight, 0), state.estimates, units, state.memory
    )
    delta_c = unit / jnp.maximum(
        secants * scales.rows**2, derivatives.problem.machine_eps**2 * unit
    )
    no_rows = jnp.zeros_like(slopes)
    right = -gradient * scale / unit, no_rows
    attempt = inertia.corrected_step(system, 0 * scale, delta_c, right, 0 * unit, state.hint)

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
    hint = jnp.where(attempt.delta_w > 0, attempt.delta_w, state.hint)
    return state._replace(memory=memory, hint=hint), model


def _judge(
    derivatives: Linearisation,
    scales: Scales,
    culprits: Array,
    options: Options,
    model: Model,
    state: State,
) -> tuple[State, Candidate]:
    no_sides, tolerance = derivatives.problem.box.limits, options.tolerance
    multipliers = jnp.where(model.weight > 0, model.slopes / model.weight, 0)
    point, check = certificate.check_kkt(
        derivatives,
        scales,
        no_sides,
        multipliers,
        no_sides,
        lambda: model.curvature_sizes,
        options,
        jnp.asarray(True),
    )
    passing, no = (culprits == 0) & (check.error <= 1), jnp.asarray(False)
    short = stall.relative_size(model.step, scales) <= 100 * tolerance
    status = statuses.decide(
        statuses.Evidence(
            nonfinite=culprits != 0,
            certified=passing,
            settled=(~model.indefinite & short) | (state.passes >= SHARED.polishing_steps),
            least_violation=no,
            diverged=no,
            stalled=state.idle_levels > _MOST_IDLE_LEVELS,
            out_of_steps=state.record.steps >= options.max_steps,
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

    trials = jnp.where(wanted & jnp.isfinite(inf_norm(model.step)), jnp.int32(0), _MOST_TRIALS)
    trials, accepted, length = lax.while_loop(
        lambda last: ~last[1] & (last[0] < _MOST_TRIALS),
        attempt,
        (trials, jnp.asarray(False), jnp.ones_like(noise)),
    )
    return trials, jnp.where(accepted, length, 0)


@dataclass(frozen=True)
class Published:
    algorithm: int
    code: ClassVar[int] = 1
    parameter_name: ClassVar[str] = "eps"

    def init(self, problem: Problem, inner: InnerSolver, x: Array, options: Options) -> State:
        return start(problem, inner, x, options)

    def iterate(
        self, problem: Problem, inner: InnerSolver, options: Options, state: State
    ) -> tuple[State, Candidate]:
        return turn(self.algorithm, problem, inner, options, state)

    def parameter(self, state: State) -> Array:
        return state.smoothing


METHODS = {algorithm: Published(algorithm) for algorithm in (7, 9, 10)}
