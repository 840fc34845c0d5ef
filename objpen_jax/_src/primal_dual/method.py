"""One iteration of the primal-dual interior-point method.

There is no inner loop for a fixed μ, because under `vmap` every member of a batch would then wait
for the slowest at every μ.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import select, when
from objpen_jax._src.linalg.system import NegativeCurvature, System
from objpen_jax._src.newton import inertia
from objpen_jax._src.newton.fitting import Fitted, fitted
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.primal_dual import convergence, line_search, merit, regularisation
from objpen_jax._src.primal_dual.barrier_problem import BarrierProblem
from objpen_jax._src.primal_dual.barrier_update import update_barrier
from objpen_jax._src.primal_dual.direction import Direction
from objpen_jax._src.primal_dual.settings import SETTINGS
from objpen_jax._src.primal_dual.state import State, initial_state
from objpen_jax._src.problem.problem import Options, Problem
from objpen_jax._src.problem.scaling import relative_size
from objpen_jax._src.solve import recovery, termination
from objpen_jax._src.solve.certificate import Candidate, Check
from objpen_jax._src.solve.evaluation import Evaluation, evaluate
from objpen_jax._src.solve.record import note_step
from objpen_jax._src.solve.status import RUNNING, Status


@dataclass(frozen=True)
class PrimalDual:
    code: ClassVar[int] = 0
    parameter_name: ClassVar[str] = "mu"

    def init(self, problem: Problem, inner: InnerSolver, x: Array, options: Options) -> State:
        return initial_state(problem, inner, x, options)

    def iterate(
        self, problem: Problem, inner: InnerSolver, options: Options, before: State
    ) -> tuple[State, Candidate]:
        # 1. Evaluate f, the rows and their derivatives.
        evaluation = evaluate(problem, inner, options, before.iterate.x, before)
        # 2. Update μ, and enter or leave restoration.
        state, new_level = update_barrier(evaluation, inner, options, before)
        # 3. Solve the primal-dual equations, with inertia correction.
        state, direction = _search_direction(evaluation, inner, options, state)
        # 4. Test for convergence, with the multipliers that the direction predicts.
        findings, negative = convergence.examine(evaluation, inner, options, direction, state)
        decision = termination.decide(evaluation, findings, options, inner.patience, state)
        state = state._replace(stall=decision.stall, record=decision.record)
        # 5. Update the merit function's weights, so that the direction is one of descent.
        state = _update_merit(evaluation, direction, findings.check, state)
        # 6. Search along the line, and move.
        moving = evaluation.usable & (state.record.status == RUNNING)
        state = _take_step(inner, direction, negative, moving, new_level, state)

        state = state._replace(reach=recovery.next_reach(evaluation, inner, findings.matters))
        blocked = state.control.short_steps >= SETTINGS.most_warm_short_steps
        restarts = recovery.must_restart(inner, findings.check, state, blocked)
        state = recovery.finish_iteration(
            evaluation, decision.restart, before, state, restarts, lambda state: state.cold(inner)
        )
        return state, findings.point

    def parameter(self, state: State) -> Array:
        return state.parameters.mu

    def default_max_steps(self, inner: InnerSolver) -> int:
        return inner.default_max_steps

    def final_bracket(self, options: Options, state: State) -> tuple[Array, Array]:
        success, value = state.record.status == Status.SUCCESS, state.record.best.value
        settled = jnp.minimum(state.bracket.target, value), value
        return select(success, settled, (state.bracket.lower, state.bracket.upper))


def _search_direction(
    evaluation: Evaluation, inner: InnerSolver, options: Options, state: State
) -> tuple[State, Direction]:
    derivatives, control = evaluation.derivatives, state.control
    barrier = BarrierProblem(derivatives, evaluation.scales, state.parameters, state.iterate)
    weights = barrier.restoration.objective_weight, state.iterate.multipliers
    system, memory = inner.system(derivatives, *weights, barrier.scales, state.memory)
    radius = state.stall.radius_for(barrier.problem)
    least = jnp.maximum(
        control.least_delta_w if radius is None else 0,
        barrier.restoration.proximal_weight(barrier.mu),
    )
    diagonal, delta_c, right = barrier.equations()
    diagonal += barrier.proximal_term(options.relaxation)

    def solve(system: System) -> inertia.Attempt:
        return inertia.corrected_step(
            system, diagonal, delta_c, right, least, control.last_delta_w, radius
        )

    if inner.sees_curvature:
        found = fitted(derivatives, weights, barrier.scales, system, solve)
    else:
        found = Fitted(system, solve(system), None)
    return state._replace(memory=memory), Direction.of(barrier, *found)


def _update_merit(
    evaluation: Evaluation, direction: Direction, check: Check, state: State
) -> State:
    scales, restoration = evaluation.scales, state.parameters.restoration
    weights = merit.next_row_weights(state.control.merit_weights, direction.multipliers, scales)
    weights = restoration.merit_weights(weights)
    old = state.bracket, state.control.merit_width
    new = merit.bisect(
        *old,
        value=evaluation.derivatives.value,
        size=scales.objective,
        feasible=check.feasibility <= 1,
        increase=direction.objective_increase(),
        decrease=direction.violation_decrease(weights),
    )
    bracket, width = restoration.frozen(old, select(jnp.isfinite(new[0].target), new, old))
    return state._replace(
        bracket=bracket,
        control=state.control._replace(merit_weights=weights, merit_width=width),
    )


def _take_step(
    inner: InnerSolver,
    direction: Direction,
    negative: NegativeCurvature,
    moving: Array,
    new_level: Array,
    state: State,
) -> State:
    barrier, bracket, weights = direction.barrier, state.bracket, state.control.merit_weights
    value = barrier.derivatives.value
    sigma = barrier.restoration.merit_divisor((value - bracket.target) / state.control.merit_width)
    slope = barrier.slope(direction.step) - direction.violation_decrease(weights) / sigma
    # The line search cuts both parts alike, so poor negative curvature must not join the step.
    curvature = negative.curvature * barrier.scales.objective
    joins = -curvature > jnp.abs(slope)
    step = when(joins, lambda: direction.with_negative_curvature(negative.vector), direction.step)
    direction = direction._replace(step=step)
    along = merit.Merit(
        gap=value - bracket.target,
        weights=weights / sigma,
        slope=slope,
        curvature=jnp.where(joins, curvature, 0),
    )
    found = line_search.backtrack(direction, along, moving, state.last_finite)

    move = jnp.where(found.accepted, step.x, 0)
    travel = found.length * relative_size(move, barrier.scales)
    # A cut could overshoot a tiny variable, which polishing is there to get right.
    iterate = line_search.advance(direction, found, may_cut=state.stall.polishing == 0)
    return state._replace(
        iterate=select(found.accepted, iterate, state.iterate),
        parameters=regularisation.after_step(inner, direction, state.stall.polishing > 0),
        control=state.control.after(
            direction.attempt.delta_w, direction.unit_curvature(), found, travel, joins
        ),
        stall=state.stall.moved(travel, backtracked=found.trials > 1),
        record=note_step(state.record, moving, new_level, found.trials),
    )
