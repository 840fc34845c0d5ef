"""Moving x without a step: into the bounds at the start, away from NaN, or to start afresh."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import probes, select, when
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.problem import scaling
from objpen_jax._src.problem.box import Box
from objpen_jax._src.problem.problem import Options, Problem
from objpen_jax._src.solve.certificate import Check
from objpen_jax._src.solve.evaluation import Evaluation
from objpen_jax._src.solve.infeasibility import another_start
from objpen_jax._src.solve.record import Record
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.solve.stall import StallCounters
from objpen_jax._src.solve.status import RUNNING


class Start(NamedTuple):
    x: Array
    distance: Array
    least_scale: Array
    warm: Array


def start(problem: Problem, x: Array, options: Options) -> Start:
    box, earlier = problem.box, options.warm_start
    warm = jnp.asarray(False) if earlier is None else earlier.is_usable()
    least = scaling.least_variable_scale(box, x)
    push = jnp.where(warm, SHARED.warm_bound_push * options.tolerance, SHARED.bound_push)
    inside = pushed_inside(box, x, least, push)
    distance = positive_distance(box, inside, problem.machine_eps * least[None])
    return Start(x=inside, distance=distance, least_scale=least, warm=warm)


def must_restart(inner: InnerSolver, check: Check, state: Any, blocked: Array) -> Array:
    """Whether a method's `state` must start afresh.

    A warm start must if it does worse than a cold one would, so that it never stalls without
    trying one. Any solve does once, before it calls the problem infeasible.
    """
    stall = state.stall
    slow = (state.record.steps >= SHARED.most_warm_steps) & (check.error > SHARED.nearly_passing)
    idle = (stall.idle_steps > inner.patience // 2) & (stall.polishing == 0)
    return stall.retrying | (state.warm & (slow | idle | blocked))


def finish_iteration(
    evaluation: Evaluation,
    before: Any,
    after: Any,
    restarts: Array,
    restarted: Callable[[Any], Any],
) -> Any:
    """A method's next state: `after` its step, unless that was not taken or it `restarts`.

    An iteration that ends the solve leaves no trace, so that a resumed solve can repeat it exactly.
    """
    box, record = evaluation.derivatives.problem.box, after.record
    running = record.status == RUNNING
    stall = select(running, after.stall, before.stall._replace(polishing=after.stall.polishing))

    stepped = running & evaluation.usable
    unmoved = before._replace(stall=stall, record=record)
    state = select(stepped, select(restarts, restarted(after), after), unmoved)

    def moved() -> tuple[Array, Array]:
        x = jnp.where(stall.retrying, another_start(evaluation), after.iterate.x)
        x = pushed_inside(box, x, after.least_scale, SHARED.bound_push)
        x = jnp.where(stepped, x, _retreat(evaluation, before.last_finite, stall, record))
        return x, positive_distance(box, x, state.iterate.distance)

    moves = running & (restarts | ~evaluation.usable)
    x, distance = when(moves, moved, (state.iterate.x, state.iterate.distance))
    return state._replace(iterate=state.iterate._replace(x=x, distance=distance))


def pushed_inside(box: Box, x: Array, least_scale: Array, share: Array | float) -> Array:
    """The bound push of Wächter and Biegler (2006), Section 3.6, by a `share` of x's scale."""
    return box.interior(x, share * scaling.variable_scale(box, box.clip(x), least_scale))


def positive_distance(box: Box, x: Array, fallback: Array) -> Array:
    """To each bound. One that rounds to zero would make a barrier infinite."""
    distance = box.distance(x)
    return jnp.where(distance > 0, distance, fallback)


def moved_distance(problem: Problem, x: Array, updated: Array) -> Array:
    """To each bound: as measured from x, or as `updated` by the step where x cannot resolve it."""
    measured = problem.box.distance(x)
    resolved = measured > SHARED.resolved_distance * problem.machine_eps * jnp.abs(x)[None]
    return jnp.where(resolved, measured, updated)


def _retreat(
    evaluation: Evaluation, last_finite: Array, stall: StallCounters, record: Record
) -> Array:
    """Leave a point that gave NaN: back toward the last good one, or aside from the start."""
    x, box = evaluation.derivatives.x, evaluation.derivatives.problem.box
    scale, sense = evaluation.scales.variables, jnp.where(stall.retreats % 2 == 0, -1, 1)
    length = SHARED.first_perturbation / 2 * sense * (1 << stall.retreats).astype(x.dtype)
    aside = box.interior(last_finite + length * scale * probes(1, x)[0], SHARED.bound_push * scale)
    return jnp.where(record.steps == 0, aside, box.clip((x + last_finite) / 2))
