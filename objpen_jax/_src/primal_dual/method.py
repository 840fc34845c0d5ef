"""One step of the primal-dual interior-point method.

There is no inner loop for a fixed μ, because under `vmap` every member of a batch would then wait
for the slowest at every μ.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import select, when
from objpen_jax._src.linalg.system import System
from objpen_jax._src.newton import inertia
from objpen_jax._src.newton.fitting import Fitted, fitted
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.primal_dual import line_search, merit, regularisation
from objpen_jax._src.primal_dual.barrier_problem import BarrierProblem, Iterate, Parameters
from objpen_jax._src.primal_dual.barrier_update import update_barrier
from objpen_jax._src.primal_dual.corrector import Mehrotra
from objpen_jax._src.primal_dual.direction import Direction
from objpen_jax._src.primal_dual.restoration import Restoration
from objpen_jax._src.primal_dual.settings import SETTINGS
from objpen_jax._src.primal_dual.state import State
from objpen_jax._src.primal_dual.step_control import StepControl
from objpen_jax._src.problem.problem import Options, Problem, Scales
from objpen_jax._src.problem.scaling import relative_size
from objpen_jax._src.solve.bracket import Bracket
from objpen_jax._src.solve.evaluation import Evaluation
from objpen_jax._src.solve.protocol import Move, Proposal
from objpen_jax._src.solve.state import State as SharedState
from objpen_jax._src.solve.status import Status
from objpen_jax._src.solve.termination import Findings


@dataclass(frozen=True)
class PrimalDual:
    code: ClassVar[int] = 0
    parameter_name: ClassVar[str] = "mu"

    def init(self, problem: Problem, inner: InnerSolver, shared: SharedState) -> State:
        x, distance = shared.iterate
        one, rows = jnp.ones((), x.dtype), jnp.ones(problem.equalities.shape, x.dtype)
        iterate = Iterate(x, distance, slack=rows, bound_multipliers=distance, multipliers=rows)
        return State(
            **vars(shared._replace(iterate=iterate, memory=inner.first_memory(x))),
            parameters=Parameters(
                mu=one,
                regularisation=one,
                penalty_parameter=one,
                margins=None,
                restoration=Restoration.inactive(rows),
            ),
            control=StepControl.fresh(rows),
        )

    def propose(
        self, evaluation: Evaluation, inner: InnerSolver, options: Options, before: State
    ) -> Proposal:
        # Update μ, and enter or leave restoration.
        state, opening = update_barrier(evaluation, inner, options, before)
        # Solve the primal-dual equations, with inertia correction.
        state, direction = _search_direction(evaluation, inner, options, state)

        def accept(state: State, findings: Findings, moving: Array) -> Move:
            # Update the merit function's weights, so that the direction is one of descent.
            state = _update_merit(evaluation.scales, direction, state)
            return _take_step(inner, direction, findings, moving, state)

        new_level = opening | (state.parameters.mu < before.parameters.mu / 2)
        return Proposal(state, new_level, direction.estimates(evaluation), accept)

    def forget(self, inner: InnerSolver, state: State) -> State:
        """The phase that is on stays on."""
        return state._replace(memory=inner.first_memory(state.iterate.x))

    def patience(self, inner: InnerSolver) -> int:
        return inner.patience

    def parameter(self, state: State) -> Array:
        return state.parameters.mu

    def default_max_steps(self, inner: InnerSolver) -> int:
        return inner.default_max_steps

    def bracket(self, state: State) -> Bracket:
        return Bracket(*jnp.array([-jnp.inf, jnp.inf, jnp.nan], state.iterate.x.dtype))

    def final_bracket(self, options: Options, state: State) -> tuple[Array, Array]:
        success, value = state.record.status == Status.SUCCESS, state.record.best.value
        return jnp.full_like(value, -jnp.inf), jnp.where(success, value, jnp.inf)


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
    (diagonal, delta_c), right = barrier.diagonals(), barrier.right(barrier.central)
    diagonal += barrier.proximal_term(options.relaxation)
    # A second solve is cheap only with a factor.
    corrects = inner.sees_curvature and system.factorises and Mehrotra.suits(barrier.problem)
    corrector = Mehrotra.of(barrier, evaluation, options, state) if corrects else None

    def solve(system: System) -> inertia.Attempt:
        return inertia.corrected_step(
            system, diagonal, delta_c, right, least, control.last_delta_w, radius, corrector
        )

    if inner.sees_curvature:
        found = fitted(derivatives, weights, barrier.scales, system, solve)
    else:
        found = Fitted(system, solve(system), None)
    if corrector:
        state = state._replace(parameters=state.parameters._replace(mu=found.attempt.aims.mu))
        barrier = BarrierProblem(derivatives, evaluation.scales, state.parameters, state.iterate)
    return state._replace(memory=memory), Direction.of(barrier, *found)


def _update_merit(scales: Scales, direction: Direction, state: State) -> State:
    control, restoration = state.control, state.parameters.restoration
    weights = merit.next_row_weights(control.merit_weights, direction.multipliers, scales)
    weights = restoration.merit_weights(weights)
    sigma = merit.next_sigma(
        control.sigma, direction.objective_increase(), direction.violation_decrease(weights)
    )
    sigma = restoration.merit_divisor(sigma)
    return state._replace(control=control._replace(merit_weights=weights, sigma=sigma))


def _take_step(
    inner: InnerSolver,
    direction: Direction,
    findings: Findings,
    moving: Array,
    state: State,
) -> Move:
    barrier, sigma, weights = direction.barrier, state.control.sigma, state.control.merit_weights
    slope = barrier.slope(direction.step) - direction.violation_decrease(weights) / sigma
    # The line search cuts both parts alike, so poor negative curvature must not join the step.
    aside = jnp.where(findings.saddle, state.control.curvature_step, 0)
    curvature = aside**2 * findings.negative.curvature * barrier.scales.objective
    joins = -curvature > jnp.abs(slope)
    step = when(
        joins,
        lambda: direction.with_negative_curvature(aside * findings.negative.vector),
        direction.step,
    )
    direction = direction._replace(step=step)
    along = merit.Merit(
        weights=weights / sigma,
        slope=slope,
        curvature=jnp.where(joins, curvature, 0),
    )
    found = line_search.backtrack(direction, along, moving, state.last_finite)

    move = jnp.where(found.accepted, step.x, 0)
    travel = found.length * relative_size(move, barrier.scales)
    # A cut could overshoot a tiny variable, which polishing is there to get right.
    iterate = line_search.advance(direction, found, may_cut=state.stall.polishing == 0)
    state = state._replace(
        iterate=select(found.accepted, iterate, state.iterate),
        parameters=regularisation.after_step(inner, direction, state.stall.polishing > 0),
        control=state.control.after(
            direction.attempt.delta_w, direction.unit_curvature(), found, travel, joins
        ),
    )
    blocked = state.control.short_steps >= SETTINGS.most_warm_short_steps
    return Move(state, found.trials, travel, blocked)
