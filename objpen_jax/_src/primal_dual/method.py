"""The primal-dual interior-point method.

There is no inner loop for a fixed μ, because under `vmap` every member of a batch would then wait
for the slowest at every μ.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.linalg.system import System
from objpen_jax._src.newton.inertia import Equations
from objpen_jax._src.newton.protocol import InnerSolver
from objpen_jax._src.primal_dual import regularisation
from objpen_jax._src.primal_dual.barrier_problem import BarrierProblem
from objpen_jax._src.primal_dual.barrier_update import update_barrier
from objpen_jax._src.primal_dual.corrector import Mehrotra
from objpen_jax._src.primal_dual.direction import Direction
from objpen_jax._src.primal_dual.state import Control, Iterate, Parameters, State
from objpen_jax._src.problem.problem import Options, Problem, Scales
from objpen_jax._src.solve.bracket import Bracket
from objpen_jax._src.solve.evaluation import Evaluation
from objpen_jax._src.solve.state import State as SharedState
from objpen_jax._src.solve.status import Status
from objpen_jax._src.step.damping import Damping
from objpen_jax._src.step.newton import NewtonStep
from objpen_jax._src.step.subproblem import Solved
from objpen_jax._src.xla.kernels import inf_norm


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
            parameters=Parameters(mu=one, regularisation=one, penalty_parameter=one),
            control=Control.first(rows),
            damping=Damping.first(x.dtype),
        )

    def update(
        self, evaluation: Evaluation, inner: InnerSolver, options: Options, state: State
    ) -> State:
        return update_barrier(evaluation, inner, options, state)

    def step(
        self, evaluation: Evaluation, inner: InnerSolver, options: Options, state: State
    ) -> NewtonStep:
        return NewtonStep(evaluation, inner, _Subproblem(evaluation, inner, options, state), state)

    def opens_level(self, before: State, after: State) -> Array:
        return before.opening | (after.parameters.mu < before.parameters.mu / 2)

    def largest_multiplier(self, scales: Scales, state: State) -> Array:
        return inf_norm(state.iterate.multipliers * scales.rows) / scales.objective

    def forget(self, inner: InnerSolver, state: State) -> State:
        x = state.iterate.x
        return state._replace(memory=inner.first_memory(x), damping=Damping.first(x.dtype))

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


class _Subproblem:
    """A `step.subproblem.Subproblem`."""

    # Light weights in the merit let a step follow a curved row, which saves a solve.
    corrects_rows: ClassVar[bool] = False
    damping_memory: ClassVar[float] = 0.0

    def __init__(
        self, evaluation: Evaluation, inner: InnerSolver, options: Options, state: State
    ) -> None:
        # A second solve is cheap only with a factor.
        self.predicts = inner.factorises and Mehrotra.suits(evaluation.derivatives.problem)
        self.local = BarrierProblem(evaluation, state, self.predicts and Mehrotra.is_wanted(state))
        self.inner, self.options = inner, options
        self.barrier = self.local.barrier
        self.weights = jnp.ones_like(evaluation.value), state.iterate.multipliers

    def equations(self, system: System) -> Equations:
        equations = self.local.equations(self.options.relaxation)
        if self.predicts:
            return equations._replace(corrector=Mehrotra.of(self.local, self.options))
        return equations

    def direction(self, solved: Solved) -> Direction:
        usual = regularisation.usual(self.inner, self.local.evaluation.derivatives)
        return Direction(self.local, solved, usual)
