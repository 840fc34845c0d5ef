"""Algorithm 7, as iterations of the shared `lax.while_loop`.

Step 2 is not a loop of its own. Each iteration takes one step of it, and Steps 3 and 4 come in
when it has ended. Under `vmap`, no member then waits for the slowest at every level.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import select, when
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.penalty import levels
from objpen_jax._src.penalty.function import Scaling
from objpen_jax._src.penalty.newton import LevelProblem
from objpen_jax._src.penalty.quasi_newton import Memory, QuasiNewtonStep
from objpen_jax._src.penalty.settings import SETTINGS
from objpen_jax._src.penalty.state import Iterate, Level, Outcome, State
from objpen_jax._src.problem.problem import Options, Problem, Scales
from objpen_jax._src.solve.bracket import Bracket
from objpen_jax._src.solve.evaluation import Evaluation
from objpen_jax._src.solve.protocol import Step
from objpen_jax._src.solve.settings import SHARED
from objpen_jax._src.solve.state import State as SharedState
from objpen_jax._src.solve.status import Status
from objpen_jax._src.step.damping import Damping
from objpen_jax._src.step.newton import NewtonStep


@dataclass(frozen=True)
class PenaltyMethod:
    uses_gradients_alone: bool = False
    """Whether G is minimised by L-BFGS, and not by Newton's method."""

    code: ClassVar[int] = 1
    parameter_name: ClassVar[str] = "eps"

    def update(
        self, evaluation: Evaluation, inner: InnerSolver, options: Options, state: State
    ) -> State:
        """The end of Step 4 is the driver's: it stops at a point that passes the KKT test."""

        def new_level() -> State:
            # Step 1: choose ε₁, and M₁ in the bracket.
            first = levels.first_level(evaluation, inner, options, state)
            # Step 3: if G came down to zero, b falls. Step 4: if it cannot, a rises to M.
            later = levels.next_level(evaluation, inner, state)
            return levels.open_level(select(state.opening, first, later), evaluation, state)

        ended = state.opening | state.outcome.ended | levels.is_spent(evaluation, inner, state)
        return when(ended, new_level, state)._replace(has_opened=ended)

    def step(
        self, evaluation: Evaluation, inner: InnerSolver, options: Options, state: State
    ) -> Step:
        """Step 2: one step toward the minimum of G(x, M, ε) over the bounds."""
        G = levels.penalty(evaluation.derivatives.problem, state)
        if self.uses_gradients_alone:
            return QuasiNewtonStep(G, evaluation, state)
        return NewtonStep(evaluation, inner, LevelProblem(G, evaluation, state), state)

    def opens_level(self, before: State, after: State) -> Array:
        return after.has_opened

    def largest_multiplier(self, scales: Scales, state: State) -> Array:
        """That which the level could hold."""
        return 1 / state.level.weight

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
            low_levels=jnp.int32(0),
        )
        iterate = Iterate(x, distance, slopes=rows / 2, bound_multipliers=distance)
        memory = Memory.first(inner, x) if self.uses_gradients_alone else None
        return State(
            **vars(shared._replace(iterate=iterate, memory=memory)),
            bracket=Bracket(lower=-jnp.inf * one, upper=jnp.inf * one, target=one),
            level=level,
            has_opened=no,
            damping=Damping.first(x.dtype),
            outcome=Outcome(ended=no, minimised=no, above_zero=no, stuck=no),
            rows_pass=no,
        )

    def forget(self, inner: InnerSolver, state: State) -> State:
        return state._replace(damping=Damping.first(state.iterate.x.dtype))

    def patience(self, inner: InnerSolver) -> int:
        return SETTINGS.quasi_newton_patience if self.uses_gradients_alone else inner.patience

    def parameter(self, state: State) -> Array:
        return state.level.eps

    def bracket(self, state: State) -> Bracket:
        return state.bracket

    def default_max_steps(self, inner: InnerSolver) -> int:
        own = SETTINGS.quasi_newton_max_steps
        return own if self.uses_gradients_alone else inner.default_max_steps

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
