"""The barrier problem around one iterate, and its primal-dual equations; see [WB] (3) and (11).

    minimise f(x) - μ·Σ log d   subject to   t = rows(x) + s = 0

Only an inequality has a slack s. d runs over the slacks and the distances to the bounds.

The dual regularisation δc is our own. IPOPT adds it only to a singular system. Here it is always
on, and grows with a row's violation, so that rows which conflict or repeat need no special care
and no factorisation needs pivoting.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from objpen_jax._src.base.arrays import select
from objpen_jax._src.linalg.system import Pair
from objpen_jax._src.newton.inertia import Equations
from objpen_jax._src.primal_dual import elastic
from objpen_jax._src.primal_dual.settings import SETTINGS
from objpen_jax._src.primal_dual.state import Iterate, State
from objpen_jax._src.solve.evaluation import Evaluation
from objpen_jax._src.step.barrier import Barrier
from objpen_jax._src.step.proximal import proximal_term


class Aims(NamedTuple):
    """What a step is to make of each product of a multiplier and its slack or distance."""

    mu: Array
    rows: Array
    bounds: Array
    """Both are μ, unless they make up for the product of the two changes."""
    predicted: Array
    """Whether they are Mehrotra's."""
    starting: Array
    """Whether the step is only to show where his start lies."""


def residual(evaluation: Evaluation, rows: Array, slack: Array) -> Array:
    """t."""
    return rows + evaluation.tolerances.margins + slack


class BarrierProblem:
    def __init__(
        self, evaluation: Evaluation, state: State, meets_rows: Array | bool = False
    ) -> None:
        """With `meets_rows`, δc takes no notice of the violations, and a whole step ends them."""
        derivatives, scales, iterate = evaluation.derivatives, evaluation.scales, state.iterate
        self.evaluation, self.state, self.problem = evaluation, state, derivatives.problem
        self.barrier = self.barrier_at(state.parameters.mu)
        self.residual = residual(evaluation, derivatives.rows, iterate.slack)
        self._slope = derivatives.gradient + derivatives.backward(iterate.multipliers)
        self._inverse = jnp.where(self.problem.is_equality, 0, 1 / iterate.multipliers)
        self._to_scaled = scales.rows / scales.objective

        # A definition can always be met, so it stays an ordinary row.
        active = state.restoration.active & ~self.problem.definitions
        self.phase = phase = state.restoration._replace(active=active)
        size = elastic.magnitude(phase, self.residual, self.barrier.mu)
        give, miss = elastic.row_equations(
            phase.weights, self.residual, size, iterate.multipliers, self.problem.machine_eps
        )
        usual = jnp.where(meets_rows, 0, size) / state.parameters.penalty_parameter, self.residual
        self._give, self._miss = select(phase.active, (give / self._to_scaled, miss), usual)

    def barrier_at(self, mu: Array) -> Barrier:
        iterate, scales = self.state.iterate, self.evaluation.scales
        return Barrier(
            self.problem, scales, iterate.distance, iterate.bound_multipliers, mu, SETTINGS.boundary
        )

    def central(self, mu: Array) -> Aims:
        is_equality, present = self.problem.is_equality, self.problem.box.present
        no = jnp.asarray(False)
        return Aims(mu, jnp.where(is_equality, 0, mu), jnp.where(present, mu, 0), no, no)

    def equations(self, relaxation: Array | None) -> Equations:
        """Scaled, with s and z eliminated."""
        parameters, phase, iterate = (
            self.state.parameters,
            self.state.restoration,
            self.state.iterate,
        )
        of_slacks = iterate.slack * self._inverse / self._to_scaled
        least = parameters.regularisation / parameters.penalty_parameter
        return Equations(
            diagonal=self.proximal_term(relaxation),
            delta_c=least + (self._give + of_slacks) / self.evaluation.scales.rows,
            right=self.right(self.central(parameters.mu)),
            # ζ of [WB] (29). Without f, nothing else holds the variables that the rows leave free.
            least_delta_w=jnp.where(phase.active, parameters.mu, 0),
        )

    def right(self, aims: Aims) -> Pair:
        scale, unit, rows = self.evaluation.scales
        top = (self.barrier.push(aims.bounds) - self._slope) * (scale / unit)
        return top, -(self._miss + self._centring(aims)) / rows

    def _centring(self, aims: Aims) -> Array:
        return aims.rows * self._inverse - self.state.iterate.slack

    def proximal_term(self, relaxation: Array | None) -> Array:
        barrier = self.barrier
        # A relaxed solution is where the barrier puts it.
        excess = barrier.mu - (0 if relaxation is None else relaxation)
        pushes = barrier.mu / self.state.iterate.slack, barrier.push(barrier.central)
        return proximal_term(self.evaluation, barrier, *pushes, excess / barrier.scales.objective)

    def newton_step(self, solution: Pair, aims: Aims) -> Iterate:
        """From a solution of the equations, with the changes in s and z as in [WB] (12)."""
        x, change = self.evaluation.scales.variables * solution[0], solution[1] / self._to_scaled
        return Iterate(
            x=x,
            distance=self.problem.box.along(x),
            slack=self._centring(aims) - self.state.iterate.slack * self._inverse * change,
            bound_multipliers=self.barrier.z_change(x, aims.bounds),
            multipliers=change,
        )
