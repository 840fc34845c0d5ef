"""Moving x without a step: away from NaN, or to start afresh."""

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import probes, select, when
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.solve import restoration
from objpen_jax._src.solve.candidate import Check, Findings
from objpen_jax._src.solve.evaluation import Evaluation
from objpen_jax._src.solve.protocol import Method, Step
from objpen_jax._src.solve.record import Record
from objpen_jax._src.solve.review import Restart
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.solve.stall import StallCounters
from objpen_jax._src.solve.state import State
from objpen_jax._src.solve.status import RUNNING


def must_turn_cold(inner: InnerSolver, check: Check, state: State) -> Array:
    """Whether a warm start does worse than a cold one would. It never stalls without trying one."""
    stall = state.stall
    slow = (state.record.steps >= SHARED.most_warm_steps) & (check.error > SHARED.nearly_passing)
    idle = (stall.idle_steps > inner.patience // 2) & (stall.polishing == 0)
    return state.warm & (slow | idle | (stall.short_steps >= SHARED.most_warm_short_steps))


def recovered(
    step: Step,
    method: Method,
    inner: InnerSolver,
    findings: Findings,
    restart: Restart,
    states: tuple[State, State, State],
) -> State:
    """The next state, from those before the iteration, before its step, and after it.

    That is the last, unless the step was not taken or the solve starts again. An iteration that
    ends the solve leaves no trace, so that a resumed solve can repeat it exactly.
    """
    evaluation, (before, tested, after) = step.evaluation, states
    problem, record = evaluation.derivatives.problem, after.record
    running, box = record.status == RUNNING, problem.box
    restarts = restart.wanted | must_turn_cold(inner, findings.check, after)
    cold = method.forget(inner, after)._replace(
        stall=StallCounters.zero(after.iterate.x.dtype),
        opening=jnp.asarray(True),
        warm=jnp.asarray(False),
    )
    if problem.has_rows:
        largest = method.largest_multiplier(evaluation.scales, tested)
        switches = restoration.should_switch(evaluation, tested, largest)
        phase = after.restoration
        cold = cold._replace(restoration=phase._replace(active=phase.active ^ switches))
        # The multipliers know nothing of an f that has only now become finite.
        restarts |= (
            switches | findings.least_violation | (before.record.undefined & ~record.undefined)
        )

    reach = evaluation.reach
    # Curvature that is only learned from past steps would lift a scale without reason.
    if step.sees_curvature:
        reach = reach.lifted(box, before.iterate.x, step.mattering)
    reach = reach.after(after.iterate.x - before.iterate.x)
    reach = reach._replace(variables=jnp.where(restart.wanted, restart.scale, reach.variables))
    after = select(restarts, cold, after)._replace(reach=reach, last_finite=before.iterate.x)

    stepped = running & evaluation.usable
    stall = before.stall._replace(polishing=tested.stall.polishing)
    stall = select(running, tested.stall, stall)
    state = select(stepped, after, before._replace(stall=stall, record=record))

    def moved() -> tuple[Array, Array]:
        x = jnp.where(restart.wanted, restart.x, after.iterate.x)
        if problem.has_rows:
            x = jnp.where(findings.least_violation, restoration.another_start(evaluation), x)
        # The bound push of Wächter and Biegler (2006), Section 3.6.
        x = box.interior(x, SHARED.bound_push * restart.scale)
        x = jnp.where(stepped, x, _retreat(evaluation, before.last_finite, stall, record))
        return x, box.positive_distance(x, state.iterate.distance)

    moves = running & (restarts | ~evaluation.usable)
    x, distance = when(moves, moved, (state.iterate.x, state.iterate.distance))
    return state._replace(iterate=state.iterate._replace(x=x, distance=distance))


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
