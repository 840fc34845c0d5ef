"""Moving x without a step: away from NaN, or to start afresh."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import probes, select, when
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.problem.problem import Problem
from objpen_jax._src.problem.reach import Reach
from objpen_jax._src.solve.certificate import Check
from objpen_jax._src.solve.evaluation import Evaluation
from objpen_jax._src.solve.infeasibility import another_start
from objpen_jax._src.solve.record import Record
from objpen_jax._src.solve.review import Restart
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.solve.stall import StallCounters
from objpen_jax._src.solve.state import State
from objpen_jax._src.solve.status import RUNNING


def must_restart(inner: InnerSolver, check: Check, state: State, blocked: Array) -> Array:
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
    restart: Restart,
    before: State,
    after: State,
    afresh: Array,
    restarted: Callable[[Any], State],
) -> State:
    """A method's next state: `after` its step, unless that was not taken or it starts again.

    It does that `afresh` from where it is, or as a review has asked in `restart`.
    An iteration that ends the solve leaves no trace, so that a resumed solve can repeat it exactly.
    """
    box, record = evaluation.derivatives.problem.box, after.record
    running = record.status == RUNNING
    stall = select(running, after.stall, before.stall._replace(polishing=after.stall.polishing))
    # The multipliers know nothing of an f that has only now become finite.
    restarts = afresh | restart.wanted | (before.record.undefined & ~record.undefined)
    reach = after.reach.after(after.iterate.x - before.iterate.x)
    reach = reach._replace(variables=jnp.where(restart.wanted, restart.scale, reach.variables))
    after = after._replace(reach=reach, last_finite=before.iterate.x)

    stepped = running & evaluation.usable
    unmoved = before._replace(stall=stall, record=record)
    state = select(stepped, select(restarts, restarted(after), after), unmoved)

    def moved() -> tuple[Array, Array]:
        x = jnp.where(stall.retrying, another_start(evaluation), after.iterate.x)
        # The bound push of Wächter and Biegler (2006), Section 3.6.
        x = box.interior(jnp.where(restart.wanted, restart.x, x), SHARED.bound_push * restart.scale)
        x = jnp.where(stepped, x, _retreat(evaluation, before.last_finite, stall, record))
        return x, box.positive_distance(x, state.iterate.distance)

    moves = running & (restarts | ~evaluation.usable)
    x, distance = when(moves, moved, (state.iterate.x, state.iterate.distance))
    return state._replace(iterate=state.iterate._replace(x=x, distance=distance))


def next_reach(evaluation: Evaluation, inner: InnerSolver, matters: Callable[[], Array]) -> Reach:
    """Curvature that is only learned from past steps would lift a scale without reason."""
    box, x = evaluation.derivatives.problem.box, evaluation.derivatives.x
    return evaluation.reach.lifted(box, x, matters) if inner.sees_curvature else evaluation.reach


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
    length = jnp.where(evaluation.blind, length, 0)
    aside = box.interior(last_finite + length * scale * probes(1, x)[0], SHARED.bound_push * scale)
    return jnp.where(record.steps == 0, aside, box.clip((x + last_finite) / 2))
