"""One turn of the solve, which `driver` repeats until there is a status.

The step numbers are those of the paper's Algorithm 7. The levels are not a loop around the
steps, because under `vmap` every member of a batch would then wait for the slowest at every level.
"""

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import finite_or, select, when
from objpen_jax._src.inner import damping, line_search
from objpen_jax._src.inner.line_search import Judge, Search
from objpen_jax._src.inner.penalty import Penalty
from objpen_jax._src.inner.proposal import Proposal
from objpen_jax._src.inner.protocol import InnerSolver
from objpen_jax._src.outer import bisection, progress, recovery, warm
from objpen_jax._src.outer.certificate import Candidate
from objpen_jax._src.outer.levels import adapt_rows, end_level
from objpen_jax._src.outer.state import Caution, Here, State
from objpen_jax._src.outer.verdict import Verdict, judge_point
from objpen_jax._src.problem import scaling
from objpen_jax._src.problem.problem import Problem, Settings

# A step that is cut to this share was far beyond what its model can tell.
_SHORT = 0.04


def turn(
    problem: Problem, inner: InnerSolver, settings: Settings, before: State
) -> tuple[State, Candidate]:
    """The next state, and the point that this turn examined."""
    here = examine(problem, inner, before)
    # Step 1 in the first turn: open the bracket. Later: lower μ, as the paper lowers ε.
    state, opened = end_level(here, inner, settings, before)
    # Step 2: Newton's step on G(x, M, ε).
    state, proposal = propose_step(here, inner, settings, state)
    # The end of Step 4: stop at a point that passes the KKT test.
    state, verdict = judge_point(here, inner, settings, proposal, state)
    judged = before._replace(watch=state.watch, record=state.record)
    # Steps 3 and 4: lower M if f has reached it, and raise it while the step would not lower G.
    state = move_target(here, proposal, verdict, state)
    # Step 2 again: go as far along the step as G falls.
    state = take_step(inner, proposal, verdict, opened, state)

    if settings.warm_start is not None:
        state = warm.cool_if_stale(problem, inner, settings, verdict.check, state)
    state = when(~here.usable, lambda: recovery.retreat(problem, judged, here.scales), state)
    return state, verdict.point


def examine(problem: Problem, inner: InnerSolver, state: State) -> Here:
    derivatives = inner.linearise(problem, state.iterate.x)
    # In a solution, a small value is no hint of a unit. The first step shows which are.
    fresh = state.warm & state.opening
    least = jnp.where(fresh, scaling.plain_scale(problem.box), state.least_scale)
    scales, culprits = scaling.measure(derivatives, least)
    blind = recovery.is_blind_start(inner, state, derivatives)
    return Here(derivatives, scales, culprits, (culprits == 0) & ~blind)


def propose_step(
    here: Here, inner: InnerSolver, settings: Settings, state: State
) -> tuple[State, Proposal]:
    level, caution = state.level, state.caution
    penalty = Penalty(here.derivatives, here.scales, level, state.iterate)
    weights = level.weight, state.iterate.multipliers
    system, memory = inner.system(here.derivatives, *weights, penalty.scales, state.memory)
    # Without f, nothing else holds the variables that the violations leave free.
    least = jnp.maximum(caution.least_damping, jnp.where(level.restoring, level.barrier, 0))
    diagonal, softness, right = penalty.equations()
    diagonal += damping.drag(penalty, settings.relaxation)
    attempt = damping.damped_step(system, diagonal, softness, right, least, caution.hint)
    return state._replace(memory=memory), Proposal.of(penalty, system, attempt)


def move_target(here: Here, proposal: Proposal, verdict: Verdict, state: State) -> State:
    scales, level, old = here.scales, state.level, state.caution.weights
    # Each row weighs what its multiplier does, and forgets a larger past by halves.
    wanted = finite_or(jnp.abs(proposal.predicted[0]), old) + 1e-8 * scales.objective / scales.rows
    weights = jnp.where(level.restoring, level.caps, jnp.maximum(wanted, (old + wanted) / 2))
    worth = verdict.check.feasibility <= 1, proposal.cost(), proposal.gain(weights)
    bracket = bisection.move(state.bracket, here.derivatives.value, scales.objective, *worth)
    bracket = select(level.restoring | ~jnp.isfinite(bracket.target), state.bracket, bracket)
    return state._replace(bracket=bracket, caution=state.caution._replace(weights=weights))


def take_step(
    inner: InnerSolver, proposal: Proposal, verdict: Verdict, opened: Array, state: State
) -> State:
    penalty, bracket, weights = proposal.penalty, state.bracket, state.caution.weights
    value = penalty.derivatives.value
    weight = jnp.where(state.level.restoring, 1, bracket.weight(value))
    slope = penalty.slope(proposal.step) - proposal.gain(weights) / weight
    # The line search cuts the step along with the escape, so a poor escape must not join it.
    curvature = verdict.escape.curvature * penalty.scales.objective
    escaping = -curvature > jnp.abs(slope)
    step = when(escaping, lambda: proposal.with_escape(verdict.escape.vector), proposal.step)
    proposal, curvature = proposal._replace(step=step), jnp.where(escaping, curvature, 0)
    judge = Judge(value - bracket.target, weights / weight, slope, curvature)
    found = line_search.search(proposal, judge, verdict.moving)

    move = jnp.where(found.accepted, proposal.step.x, 0)
    travel = found.length * progress.distance(move, penalty.scales)
    # Haste could overshoot a tiny variable, which the last few steps are there to sharpen.
    iterate = line_search.advance(proposal, found, hasten=state.watch.sharpening == 0)
    evidence = move, proposal.predicted[0], proposal.system if inner.sees_curvature else None
    least = scaling.raised_scale(state.least_scale, penalty.derivatives, penalty.scales, *evidence)
    return state._replace(
        iterate=select(found.accepted, iterate, state.iterate),
        level=adapt_rows(inner, proposal),
        caution=_learn(state.caution, proposal.attempt.damping, found, travel, escaping),
        watch=state.watch._replace(travel=state.watch.travel + travel),
        record=progress.note_step(state.record, verdict.moving, opened, found.trials),
        least_scale=least,
        last_finite=state.iterate.x,
    )


def _learn(
    caution: Caution, damped: Array, found: Search, travel: Array, escaping: Array
) -> Caution:
    """A step that was cut short is damped more the next time, as a trust region would do."""
    mistrusted = ~found.accepted | (found.length < _SHORT * found.longest)
    short = (found.length < _SHORT) & (travel < 10 * progress.NOTICEABLE)
    more = jnp.maximum(jnp.where(found.accepted, 4, 10) * damped, damping.SLIGHT)
    reach = jnp.clip(4 * found.length * caution.escape_length, 1e-4, 1)
    return caution._replace(
        length=found.length,
        short_steps=jnp.where(short, caution.short_steps + 1, 0),
        hint=jnp.where(damped > 0, damped, caution.hint),
        least_damping=jnp.where(mistrusted, more, 0),
        escape_length=jnp.where(escaping, reach, caution.escape_length),
    )
