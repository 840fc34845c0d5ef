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
from objpen_jax._src.penalty import levels
from objpen_jax._src.penalty.function import Scaling
from objpen_jax._src.penalty.newton import NewtonStep
from objpen_jax._src.penalty.quasi_newton import QuasiNewtonStep
from objpen_jax._src.penalty.state import Descent, Iterate, Level, Outcome, State
from objpen_jax._src.problem.problem import Options, Problem
from objpen_jax._src.problem.scaling import relative_size
from objpen_jax._src.solve.bracket import Bracket
from objpen_jax._src.solve.evaluation import Evaluation
from objpen_jax._src.solve.protocol import Move, Proposal
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.solve.state import State as SharedState
from objpen_jax._src.solve.status import Status
from objpen_jax._src.solve.termination import Findings
from objpen_jax._src.xla.kernels import dot


@dataclass(frozen=True)
class PenaltyMethod:
    step: type[NewtonStep] | type[QuasiNewtonStep] = NewtonStep
    """How G is minimised."""

    code: ClassVar[int] = 1
    parameter_name: ClassVar[str] = "eps"

    def propose(
        self, evaluation: Evaluation, inner: InnerSolver, options: Options, before: State
    ) -> Proposal:
        ended = before.outcome.ended | levels.is_spent(evaluation, inner, options, before)

        def new_level() -> State:
            # Step 1: choose ε₁, and M₁ in the bracket.
            first = levels.first_level(evaluation, inner, options, before)
            # Step 3: if G came down to zero, b falls. Step 4: if it cannot, a rises to M.
            later = levels.next_level(evaluation, inner, options, before)
            plan: Any = select(before.opening, first, later)
            return levels.open_level(plan, evaluation, inner, options, before)

        state = when(ended, new_level, before)

        # Step 2: one step toward the minimum of G(x, M, ε) over the bounds.
        G = levels.penalty(evaluation.derivatives.problem, options, state)
        step = self.step(G, evaluation, inner, state)

        # The end of Step 4 is the driver's: it stops at a point that passes the KKT test.
        def accept(state: State, findings: Findings, moving: Array) -> Move:
            return _moved(evaluation, findings, step.take(findings, moving), state)

        return Proposal(state, ended, step.estimates(), accept)

    def init(self, problem: Problem, inner: InnerSolver, shared: SharedState) -> State:
        """Step 1 fills it in."""
        (x, distance), no = shared.iterate, jnp.asarray(False)
        one, rows = jnp.ones((), x.dtype), jnp.ones(problem.equalities.shape, x.dtype)
        level = Level(
            eps=one,
            scaling=Scaling(objective=one, rows=rows, shifts=0 * rows),
            accuracy=one,
            mu=one,
            neutral_distance=jnp.ones_like(x),
            sigma=one,
            weight=one,
            size=one,
            violation=one,
            row_error=one,
            fruitless=jnp.int32(0),
        )
        iterate = Iterate(x, distance, slopes=rows / 2, bound_slopes=distance)
        return State(
            **vars(shared._replace(iterate=iterate, memory=self.step.first_memory(inner, x))),
            bracket=Bracket(lower=-jnp.inf * one, upper=jnp.inf * one, target=one),
            level=level,
            outcome=Outcome(ended=~no, minimised=no, above_zero=no, stuck=no),
            rows_pass=no,
        )

    def forget(self, inner: InnerSolver, state: State) -> State:
        return state._replace(outcome=state.outcome._replace(ended=jnp.asarray(True)))

    def patience(self, inner: InnerSolver) -> int:
        return self.step.patience(inner)

    def parameter(self, state: State) -> Array:
        return state.level.eps

    def bracket(self, state: State) -> Bracket:
        return state.bracket

    def default_max_steps(self, inner: InnerSolver) -> int:
        return self.step.default_max_steps(inner)

    def final_bracket(self, options: Options, state: State) -> tuple[Array, Array]:
        """A certified point is evidence for both ends, by duality, to within the tolerance."""
        record, (lower, upper, _) = state.record, state.bracket
        lower, upper = jnp.maximum(lower, record.ends[0]), jnp.minimum(upper, record.ends[1])
        value = record.best.value
        doubt = options.tolerance * record.scales.objective + jnp.finfo(value.dtype).eps * jnp.abs(
            value
        )
        certain = value - SHARED.decisive * doubt
        lower = jnp.where(lower <= upper, lower, -jnp.inf)
        return jnp.where(record.status == Status.SUCCESS, jnp.maximum(lower, certain), lower), upper


def _moved(evaluation: Evaluation, findings: Findings, descent: Descent, state: State) -> Move:
    derivatives, point, check = evaluation.derivatives, findings.point, findings.check
    # A violation within the tolerance may have bought a little of f.
    bought = dot(jnp.abs(point.multipliers), derivatives.problem.violations(derivatives.rows))
    feasible = (check.feasibility <= 1) & ~evaluation.undefined
    value = jnp.where(feasible, point.value + 2 * finite_or(bought, 0), jnp.inf)
    upper = jnp.fmin(state.record.ends[1], value)
    lower = jnp.fmax(state.record.ends[0], descent.least_value)
    # The lower end is a local claim, which a feasible point may refute.
    lower = jnp.where(lower <= upper, lower, -jnp.inf)
    state = state._replace(
        iterate=descent.iterate,
        record=state.record._replace(ends=(lower, upper)),
        outcome=descent.outcome,
        rows_pass=jnp.maximum(check.feasibility, check.complementarity) <= 1,
        memory=descent.memory,
    )
    travel = relative_size(descent.iterate.x - point.x, evaluation.scales)
    return Move(state, descent.trials, travel, blocked=jnp.asarray(False))
