"""One turn of the solve, which `driver` repeats until there is a status.

One turn takes one inner step, and opens a new level first if the last one has ended. The
levels are not a loop around the steps, because under `vmap` every member of a batch would
then wait for the slowest at every level.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from objpen_jax._src.base.arrays import dot, largest, select
from objpen_jax._src.inner import line_search
from objpen_jax._src.inner.penalty import Iterate, Level, Penalty
from objpen_jax._src.inner.protocol import Escape, InnerSolver
from objpen_jax._src.outer import certificate, recovery, schedule
from objpen_jax._src.outer.certificate import Candidate, Check
from objpen_jax._src.outer.progress import update_progress, update_watch
from objpen_jax._src.outer.schedule import Report, Stage
from objpen_jax._src.outer.state import FIRST_RADIUS, State
from objpen_jax._src.outer.status import RUNNING, Status
from objpen_jax._src.problem import scaling
from objpen_jax._src.problem.linearisation import Linearisation
from objpen_jax._src.problem.problem import Problem, Settings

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


def turn(
    problem: Problem, scheme: Scheme, inner: InnerSolver, settings: Settings, state: State
) -> tuple[State, Candidate]:
    """The next state, and the point that this turn examined."""
    tolerance, ended = settings.tolerance, state.progress.ended
    derivatives = inner.linearisation(problem, state.iterate.x)
    scales, culprits = scaling.measure(derivatives, state.least_scale)
    usable = (culprits == 0) & ~recovery.is_blind_start(inner, state, derivatives)

    # Steps 1, 3 and 4 of Algorithm 7: a new M, if the last level has ended.
    def opened() -> tuple[Stage, Iterate]:
        return scheme.next_stage(
            state.stage,
            state.progress.report,
            derivatives,
            state.iterate,
            scales,
            settings,
            state.opening,
            state.warm,
        )

    stage, iterate = lax.cond(ended & usable, opened, lambda: (state.stage, state.iterate))

    # Step 2: one step toward the minimum of G(x, M, ε).
    penalty = scheme.penalty(derivatives, stage.level, iterate, settings)
    model = penalty.model(scales.variables, state.radius, stage.unit, stage.opening_weight)
    direction, memory = inner.direction(model, state.memory)
    duals = penalty.predict(scales.variables * direction.step)
    if settings.warm_start is not None and inner.factorises:
        direction, duals = penalty.corrected(model, direction, duals, state.warm)
    promised, noise = -dot(model.gradient, direction.step), penalty.noise(scales)

    # The step predicts multipliers, so this is the moment to judge the point.
    candidate, check = certificate.check_kkt(
        penalty,
        duals,
        scales,
        lambda: direction.curvature_sizes() / model.typical_weight,
        tolerance,
        # Only the whole KKT error can tell slow progress from a stall.
        thorough=state.watch.idle_levels > 0,
    )
    watch = update_watch(
        state.watch,
        state.progress,
        stage.progressed,
        check,
        usable,
        candidate.value,
        tolerance * scales.objective,
    )
    stationary = lax.cond(
        stage.restoring & (check.feasibility > 1),
        lambda: certificate.violation_is_stationary(penalty, duals, scales),
        lambda: jnp.asarray(False),
    )
    escape = direction.find_escape((check.error <= 1) | stationary)
    saddle = escape.curvature < -jnp.sqrt(tolerance) / 100 * stage.unit
    # The line search cuts the step along with the escape, so a poor escape must not join it.
    reach = state.escape_length
    escape = Escape(reach * escape.vector, reach**2 * escape.curvature)
    escaping = saddle & (-escape.curvature > promised)
    escape = select(escaping, escape, Escape.none(model))
    doubtful = saddle | certificate.may_hide_violation(derivatives, scales, tolerance)
    status = certificate.decide_status(
        certificate.Evidence(
            valid_input=jnp.asarray(True),
            retreats=watch.retreats,
            passing=usable & (check.error <= 1),
            passes=watch.passes,
            settled=~doubtful
            & ((largest(direction.step) <= 100 * tolerance) | (promised <= noise)),
            least_violation=usable & stationary & ~saddle,
            diverged=usable
            & certificate.has_escaped(derivatives, scales)
            & certificate.is_nearly_feasible(derivatives, scales, tolerance),
            stalled=watch.idle_levels > inner.most_idle_levels,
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
    progress = update_progress(state.progress, report, found, scales, scheme.level_steps)

    # The stage is kept either way, since none opens at a point that is not usable.
    watched = state._replace(watch=watch, stage=stage)
    stepped = watched._replace(
        iterate=moved,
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
        stale = recovery.is_stale(inner, stepped, check)
        stepped = select(stale, recovery.cool(problem, inner, stepped, tolerance), stepped)
    following = select(usable, stepped, recovery.retreat(problem, watched, scales))

    best, best_violation = _best_point(state, candidate, check, culprits, status)
    following = following._replace(
        scales=scales,
        best=best,
        best_violation=best_violation,
        status=status,
        culprits=culprits,
    )
    return following, candidate


def _best_point(
    state: State, candidate: Candidate, check: Check, culprits: Array, status: Array
) -> tuple[Candidate, Array]:
    """The point to return: the least violation beyond the tolerance, and then the least f."""
    violation = jnp.where(culprits == 0, jnp.maximum(check.feasibility, 1), jnp.inf)
    better = (violation < state.best_violation) | (
        (violation == state.best_violation) & (culprits == 0) & (candidate.value < state.best.value)
    )
    # These statuses are statements about the current point.
    better |= (status >= Status.SUCCESS) & (status <= Status.UNBOUNDED)
    better |= (state.steps == 0) & (state.watch.retreats == 0)
    return select(better, (candidate, violation), (state.best, state.best_violation))


def _next_radius(radius: Array, found: line_search.Search, step: Array) -> Array:
    """Trust the model less far after a step was cut back, and farther after it was not."""
    taken = found.length * largest(step)
    wanted = jnp.where(found.trials > 2, 10 * taken, jnp.maximum(radius, 4 * taken))
    return jnp.clip(wanted, FIRST_RADIUS / 100, FIRST_RADIUS * 10)
