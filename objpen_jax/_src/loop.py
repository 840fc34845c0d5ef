"""The solve as a state machine: `start`, then `turn` until there is a status.

One turn takes one inner step, and opens a new level first if the last one has ended. The
levels are not a loop around the steps, because under `vmap` every member of a batch would
then wait for the slowest at every level.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src import certificate, line_search, scaling, schedule
from objpen_jax._src.arrays import dot, largest, probes, select
from objpen_jax._src.certificate import Candidate, Check
from objpen_jax._src.inner.protocol import Escape, InnerSolver
from objpen_jax._src.linearisation import Linearisation
from objpen_jax._src.penalty import Iterate, Level, Penalty
from objpen_jax._src.problem import Problem, Settings
from objpen_jax._src.scaling import Scales
from objpen_jax._src.schedule import Report, Stage
from objpen_jax._src.status import RUNNING, Status

# Lengths here are fractions of each variable's scale.
_MARGIN = 1e-2
_NUDGE = 1e-3
_RADIUS = 10.0
_STUCK_LENGTH = 0.1


class Scheme(NamedTuple):
    """Which G is minimised, and how its levels follow each other."""

    penalty: Callable[[Linearisation, Level, Iterate, Settings], Penalty]
    next_stage: Callable[..., tuple[Stage, Iterate]]
    level_steps: int
    """After this many steps a level is reopened, with fresh scales."""


def _scaled_penalty(
    derivatives: Linearisation, level: Level, iterate: Iterate, _: Settings
) -> Penalty:
    return Penalty(derivatives, level, iterate)


SCALED = Scheme(_scaled_penalty, schedule.next_stage, level_steps=4)


class Progress(NamedTuple):
    """The course of the current level."""

    steps: Array
    travel: Array
    scale: Array
    """The variables' scale when the level opened."""
    ended: Array
    report: Report


class Watch(NamedTuple):
    """Running counts for `certificate.decide_status`."""

    retreats: Array
    passes: Array
    idle_levels: Array
    errors: Array
    """The KKT error and its complementarity part, when a level last made progress."""
    value: Array
    """f at that time."""


class State(NamedTuple):
    iterate: Iterate
    stage: Stage
    memory: Any
    progress: Progress
    watch: Watch
    least_scale: Array
    radius: Array
    escape_length: Array
    last_finite: Array
    opening: Array
    """The next level is a first one."""
    warm: Array
    best: Candidate
    best_violation: Array
    steps: Array
    levels: Array
    trials: Array
    """The points that line searches have evaluated."""
    status: Array
    culprits: Array


def start(problem: Problem, inner: InnerSolver, x: Array, settings: Settings) -> State:
    """The state before the first turn. It evaluates nothing, so it is cheap to refill."""
    box, zero, count, no = problem.box, jnp.zeros((), x.dtype), jnp.int32(0), jnp.asarray(False)
    lower, upper = settings.bracket
    valid = box.is_valid() & jnp.all(jnp.isfinite(x)) & (lower < upper)
    valid &= (settings.tolerance > 0) & (settings.max_steps >= 0)
    warm = no if settings.warm_start is None else settings.warm_start.usable
    least = scaling.least_variable_scale(box, x)
    margin = jnp.where(warm, settings.tolerance / 100, _MARGIN)
    inside = box.interior(x, margin * scaling.variable_scale(box, box.clip(x), least))
    distance, rows = box.distance(inside), jnp.zeros(problem.is_equality.shape, x.dtype)
    distance = jnp.where(distance > 0, distance, problem.rounding * least[None])
    unknown = zero + jnp.nan
    evidence = certificate.Evidence(valid, count, no, count, no, no, no, count, no)
    return State(
        Iterate(inside, distance, rows + 0.5, jnp.zeros_like(distance)),
        schedule.blank_stage(problem, distance),
        inner._init(inside),
        Progress(count, zero, least, ~no, Report(no, no, no)),
        Watch(count, count, count, jnp.full(2, jnp.inf, x.dtype), zero + jnp.inf),
        least,
        zero + _RADIUS,
        zero + 1,
        inside,
        ~no,
        warm,
        Candidate(x, unknown, rows, jnp.zeros_like(distance), unknown, unknown, unknown),
        zero + jnp.inf,
        count,
        count,
        count,
        certificate.decide_status(evidence),
        count,
    )


def turn(
    problem: Problem, scheme: Scheme, inner: InnerSolver, settings: Settings, state: State
) -> tuple[State, Candidate]:
    """The next state, and the point that this turn examined."""
    tolerance, ended = settings.tolerance, state.progress.ended
    derivatives = inner._linearisation(problem, state.iterate.x)
    scales, culprits = scaling.measure(derivatives, state.least_scale)

    # Steps 1, 3 and 4 of Algorithm 7: a new M, if the last level has ended.
    opened = lambda: scheme.next_stage(
        state.stage,
        state.progress.report,
        derivatives,
        state.iterate,
        scales,
        settings,
        state.opening,
        state.warm,
    )
    stage, iterate = lax.cond(ended, opened, lambda: (state.stage, state.iterate))

    # Step 2: one step toward the minimum of G(x, M, ε).
    penalty = scheme.penalty(derivatives, stage.level, iterate, settings)
    model = penalty.model(scales.variables, state.radius, stage.unit, stage.opening_weight)
    direction, memory = inner._direction(model, state.memory)
    duals = penalty.predict(scales.variables * direction.step)
    promised, noise = -dot(model.gradient, direction.step), penalty.noise(scales)

    curvature = direction.curvature_sizes / model.typical_weight
    candidate, check = certificate.check_kkt(penalty, duals, scales, curvature, tolerance)
    usable = (culprits == 0) & ~_is_blind_start(inner, state, derivatives)
    watch = _update_watch(
        state, stage, check, usable, candidate.value, tolerance * scales.objective
    )
    stationary = stage.restoring & (check.feasibility > 1)
    stationary &= certificate.violation_is_stationary(penalty, duals, scales)
    escape = direction.find_escape((check.error <= 1) | stationary)
    saddle = escape.curvature < -jnp.sqrt(tolerance) / 100 * stage.unit
    # The line search cuts the step along with the escape, so a poor escape must not join it.
    reach = state.escape_length
    escape = Escape(reach * escape.vector, reach**2 * escape.curvature)
    escaping = saddle & (-escape.curvature > promised)
    escape = select(escaping, escape, Escape.none(model))
    status = certificate.decide_status(
        certificate.Evidence(
            valid_input=jnp.asarray(True),
            retreats=watch.retreats,
            passing=usable & (check.error <= 1),
            passes=watch.passes,
            settled=~saddle & ((largest(direction.step) <= 100 * tolerance) | (promised <= noise)),
            least_violation=usable & stationary & ~saddle,
            diverged=usable
            & certificate.has_escaped(derivatives, scales)
            & certificate.is_nearly_feasible(derivatives, scales, tolerance),
            idle_levels=watch.idle_levels,
            out_of_steps=state.steps >= settings.max_steps,
        )
    )
    moving = usable & (status == RUNNING)

    found = line_search.search(penalty, model, direction, escape, noise, moving)
    moved = line_search.advance(penalty, found, duals)
    solved = penalty.is_nearly_minimised(promised, stage.unit) & (found.length > 0.5)
    report = Report(
        solved=~escaping & (solved | (promised <= noise)),
        stuck=~found.accepted | (found.length < _STUCK_LENGTH),
        smoothing_limits=check.rows_ahead > 0.3,
    )
    progress = _update_progress(state.progress, report, found, scales, scheme.level_steps)

    stepped = state._replace(
        iterate=moved,
        stage=stage,
        memory=memory,
        progress=progress,
        radius=_next_radius(state.radius, found, direction.step),
        escape_length=jnp.where(escaping, jnp.clip(4 * found.length * reach, 1e-4, 1), reach),
        last_finite=iterate.x,
        opening=jnp.asarray(False),
        steps=state.steps + moving,
        trials=state.trials + jnp.where(moving, found.trials, 0),
        levels=state.levels + (ended & moving),
    )
    if settings.warm_start is not None:
        stale = (
            state.warm & (report.stuck | progress.ended) & ~report.solved & inner._sees_curvature
        )
        stepped = select(stale, _cool(problem, stepped, scales), stepped)
    following = select(usable, stepped, _retreat(problem, state, scales))

    violation = jnp.where(culprits == 0, jnp.maximum(check.feasibility, 1), jnp.inf)
    better = (violation < state.best_violation) | (
        (violation == state.best_violation) & (culprits == 0) & (candidate.value < state.best.value)
    )
    # These statuses are statements about the current point.
    better |= (status >= Status.SUCCESS) & (status <= Status.UNBOUNDED)
    better |= (state.steps == 0) & (state.watch.retreats == 0)
    best, best_violation = select(
        better, (candidate, violation), (state.best, state.best_violation)
    )
    following = following._replace(
        watch=watch, best=best, best_violation=best_violation, status=status, culprits=culprits
    )
    return following, candidate


def _is_blind_start(inner: InnerSolver, state: State, derivatives: Linearisation) -> Array:
    """Whether the start may be a saddle that the inner solver would not notice."""
    first = (state.steps == 0) & (state.watch.retreats == 0) & ~state.warm
    return first & (largest(derivatives.gradient) == 0) if inner._sees_curvature else first


def _update_watch(
    state: State, stage: Stage, check: Check, usable: Array, value: Array, negligible: Array
) -> Watch:
    watch, closing = state.watch, state.progress.ended & usable
    errors = jnp.stack([check.error, check.complementarity])
    improved = jnp.any((errors < watch.errors / 2) & (errors > 1)) | stage.progressed
    improved |= (state.progress.travel > 1e-2) | (value < watch.value - negligible)
    return Watch(
        jnp.where(usable, 0, watch.retreats + 1),
        jnp.where(check.error < 1e4, watch.passes + (usable & (check.error <= 1)), 0),
        jnp.where(closing & improved, 0, watch.idle_levels + closing),
        jnp.where(closing & improved, errors, watch.errors),
        jnp.where(closing & improved, value, watch.value),
    )


def _update_progress(
    progress: Progress,
    report: Report,
    found: line_search.Search,
    scales: Scales,
    most_steps: int,
) -> Progress:
    fresh, lengths = progress.ended, jnp.where(scales.variables > 0, scales.variables, jnp.inf)
    steps = jnp.where(fresh, 0, progress.steps) + 1
    travel = jnp.where(fresh, 0, progress.travel) + largest(found.move / lengths)
    scale = jnp.where(fresh, lengths, progress.scale)
    outgrown = jnp.any(lengths > 10 * scale)
    ended = report.solved | ~found.accepted | (steps >= most_steps) | outgrown
    return Progress(steps, travel, scale, ended, report)


def _next_radius(radius: Array, found: line_search.Search, step: Array) -> Array:
    """Trust the model less far after a step was cut back, and farther after it was not."""
    taken = found.length * largest(step)
    wanted = jnp.where(found.trials > 2, 10 * taken, jnp.maximum(radius, 4 * taken))
    return jnp.clip(wanted, _RADIUS / 100, _RADIUS * 10)


def _moved_to(problem: Problem, state: State, x: Array) -> State:
    # A distance that rounds to zero would make the barrier infinite.
    distance = problem.box.distance(x)
    distance = jnp.where(distance > 0, distance, state.iterate.distance)
    return state._replace(iterate=state.iterate._replace(x=x, distance=distance))


def _cool(problem: Problem, state: State, scales: Scales) -> State:
    """Give up a warm start that does not fit, and begin afresh from where it led."""
    x = problem.box.interior(state.iterate.x, _MARGIN * scales.variables)
    return _moved_to(problem, state, x)._replace(
        opening=jnp.asarray(True),
        warm=jnp.asarray(False),
        progress=state.progress._replace(ended=jnp.asarray(True)),
    )


def _retreat(problem: Problem, state: State, scales: Scales) -> State:
    """Leave a point that gave NaN: back toward the last good one, or aside from the start."""
    x, retreats = state.iterate.x, state.watch.retreats
    length = _NUDGE * jnp.where(retreats % 2 == 0, 1, -1) * (1 << retreats).astype(x.dtype)
    aside = state.last_finite + length * scales.variables * probes(1, x)[0]
    aside = problem.box.interior(aside, _MARGIN * scales.variables)
    back = problem.box.clip((x + state.last_finite) / 2)
    return _moved_to(problem, state, jnp.where(state.steps == 0, aside, back))
