"""Algorithm 7, as iterations of the shared `lax.while_loop`.

Step 2 is not a loop of its own. Each iteration takes one step of it, and Steps 3 and 4 come in
when it has ended. Under `vmap`, no member then waits for the slowest at every level.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import finite_or, select, when
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.penalty.adaptive import Adaptive
from objpen_jax._src.penalty.function import Scaling
from objpen_jax._src.penalty.newton import NewtonStep
from objpen_jax._src.penalty.published import Published
from objpen_jax._src.penalty.quasi_newton import QuasiNewtonStep
from objpen_jax._src.penalty.settings import SETTINGS
from objpen_jax._src.penalty.state import Iterate, Level, Move, Outcome, State
from objpen_jax._src.problem.problem import Options, Problem
from objpen_jax._src.problem.scaling import relative_size
from objpen_jax._src.solve import recovery, termination
from objpen_jax._src.solve.bracket import Bracket
from objpen_jax._src.solve.certificate import Candidate
from objpen_jax._src.solve.evaluation import Evaluation, evaluate
from objpen_jax._src.solve.record import blank_record, note_step
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.solve.stall import StallCounters
from objpen_jax._src.solve.status import RUNNING, Status
from objpen_jax._src.xla.kernels import dot


@dataclass(frozen=True)
class PenaltyMethod:
    levels: Adaptive | Published = Adaptive()
    """How M and ε are chosen."""

    code: ClassVar[int] = 1
    parameter_name: ClassVar[str] = "eps"

    def iterate(
        self, problem: Problem, inner: InnerSolver, options: Options, before: State
    ) -> tuple[State, Candidate]:
        evaluation = evaluate(problem, inner, options, before.iterate.x, before)
        ended = before.outcome.ended | self.levels.is_spent(evaluation, inner, options, before)

        def new_level() -> State:
            # Step 1: choose ε₁, and M₁ in the bracket.
            first = self.levels.first_level(evaluation, inner, options, before)
            # Step 3: if G came down to zero, b falls. Step 4: if it cannot, a rises to M.
            later = self.levels.next_level(evaluation, inner, options, before)
            plan: Any = select(before.opening, first, later)
            return self.levels.open(plan, evaluation, inner, options, before)

        state = when(ended, new_level, before)

        # Step 2: one step toward the minimum of G(x, M, ε) over the bounds.
        G = self.levels.penalty(evaluation.derivatives.problem, options, state)
        step = _step_type(inner)(G, evaluation, inner, state)
        # The end of Step 4: stop at a feasible minimiser, once it passes the KKT test.
        findings = step.examine(options)
        decision = termination.decide(evaluation, findings, options, step.patience(inner), state)
        moving = evaluation.usable & (decision.record.status == RUNNING)
        move = step.take(moving)

        state = state._replace(stall=decision.stall, record=decision.record)
        state = _moved(evaluation, findings, move, moving, ended, state)
        state = state._replace(reach=recovery.next_reach(evaluation, inner, findings.matters))
        restarts = recovery.must_restart(inner, findings.check, state, blocked=jnp.asarray(False))
        before = before._replace(feasible_value=state.feasible_value)
        state = recovery.finish_iteration(
            evaluation, decision.restart, before, state, restarts, _cold
        )
        return state, findings.point

    def init(self, problem: Problem, inner: InnerSolver, x: Array, options: Options) -> State:
        """It takes no derivative, which keeps compiling short. Step 1 fills it in."""
        start, one, no = (
            recovery.start(problem, x, options),
            jnp.ones((), x.dtype),
            jnp.asarray(False),
        )
        rows = jnp.ones(problem.is_equality.shape, x.dtype)
        level = Level(
            eps=one,
            scaling=Scaling(objective=one, rows=rows, shifts=0 * rows),
            accuracy=one,
            mu=one,
            neutral_distance=jnp.ones_like(x),
            sigma=one,
            weight=one,
            violation=one,
            row_error=one,
            fruitless=jnp.int32(0),
        )
        return State(
            iterate=Iterate(
                x=start.x, distance=start.distance, slopes=rows / 2, bound_slopes=start.distance
            ),
            level=level,
            bracket=Bracket(lower=-jnp.inf * one, upper=jnp.inf * one, target=one),
            feasible_value=jnp.inf * one,
            outcome=Outcome(ended=~no, minimised=no, above_zero=no, stuck=no),
            rows_pass=no,
            memory=_step_type(inner).first_memory(inner, start.x),
            stall=StallCounters.zero(x.dtype),
            record=blank_record(problem, x, options),
            reach=start.reach,
            last_finite=start.x,
            opening=~no,
            warm=start.warm,
        )

    def parameter(self, state: State) -> Array:
        return state.level.eps

    def default_max_steps(self, inner: InnerSolver) -> int:
        return inner.default_max_steps if inner.sees_curvature else SETTINGS.quasi_newton_max_steps

    def final_bracket(self, options: Options, state: State) -> tuple[Array, Array]:
        """A certified point is evidence for both ends, by duality, to within the tolerance."""
        record, (lower, upper, _) = state.record, state.bracket
        upper = jnp.minimum(upper, state.feasible_value)
        value = record.best.value
        doubt = options.tolerance * record.scales.objective + jnp.finfo(value.dtype).eps * jnp.abs(
            value
        )
        certain = value - SHARED.decisive * doubt
        lower = jnp.where(lower <= upper, lower, -jnp.inf)
        return jnp.where(record.status == Status.SUCCESS, jnp.maximum(lower, certain), lower), upper


def _step_type(inner: InnerSolver) -> Any:
    return NewtonStep if inner.sees_curvature else QuasiNewtonStep


def _moved(
    evaluation: Evaluation,
    findings: termination.Findings,
    move: Move,
    moving: Array,
    new_level: Array,
    state: State,
) -> State:
    derivatives, point = evaluation.derivatives, findings.point
    # A violation within the tolerance may have bought a little of f.
    bought = dot(jnp.abs(point.multipliers), derivatives.problem.violations(derivatives.rows))
    feasible = (findings.check.feasibility <= 1) & ~evaluation.undefined
    value = jnp.where(feasible, point.value + 2 * finite_or(bought, 0), jnp.inf)
    travel = relative_size(move.iterate.x - point.x, evaluation.scales)
    return state._replace(
        iterate=move.iterate,
        feasible_value=jnp.fmin(state.feasible_value, value),
        outcome=move.outcome,
        rows_pass=jnp.maximum(findings.check.feasibility, findings.check.complementarity) <= 1,
        memory=move.memory,
        stall=state.stall.moved(travel, backtracked=move.trials > 1),
        record=note_step(state.record, moving, new_level, move.trials),
        opening=jnp.asarray(False),
    )


def _cold(state: State) -> State:
    """For a fresh start."""
    return state._replace(
        outcome=state.outcome._replace(ended=jnp.asarray(True)),
        stall=StallCounters.zero(state.iterate.x.dtype),
        opening=jnp.asarray(True),
        warm=jnp.asarray(False),
    )
